package grants

import (
	"maps"
	"slices"
	"testing"
	"time"
)

func diverted(int) bool { return true }

func TestARestoredDiskReusesNothingWhereThePortalAnswers(t *testing.T) {
	w, disk := newWorld(), memoryDisk{}
	first := w.start(t, disk)
	first.last(time.Minute)
	snapshot := maps.Clone(disk)
	first.last(5 * time.Minute)
	if n := w.start(t, snapshot).last(time.Minute); w.reused > 0 || n.missing+n.voided > 0 || n.unsent > 1 {
		t.Errorf("%d reused, %+v", w.reused, n)
	}
	w.lose = diverted
	if n := w.start(t, snapshot).last(time.Minute); n.voided > 0 || n.unsent > 1 {
		t.Errorf("a diversion that is under way at a restart: %+v", n)
	}
}

func TestWithoutThePortalReuseIsNeverTakenForLoss(t *testing.T) {
	for _, offline := range []bool{false, true} {
		// The life that the snapshot undoes loses every tenth probe, and skips tuples by a restart.
		w, disk := newWorld(), memoryDisk{}
		w.start(t, disk).last(time.Minute)
		snapshot := maps.Clone(disk)
		w.down, w.offline, w.lose = !offline, offline, func(n int) bool { return n%10 == 0 }
		w.start(t, disk).last(3 * time.Minute)
		w.start(t, disk).last(3 * time.Minute)

		w.lose = func(int) bool { return false }
		restored := w.start(t, snapshot)
		if n := restored.last(10 * time.Minute); n.missing > 0 || n.voided < 1500 || n.unsent > 0 {
			t.Errorf("offline = %v: %+v", offline, n)
		}
		w.lose = diverted
		if n := restored.last(time.Minute); n.voided+n.unsent > 0 {
			t.Errorf("offline = %v, and a diversion once the tuples are fresh: %+v", offline, n)
		}
	}
}

func TestStoredGrantsBridgeThePortalsAbsenceAndNoMore(t *testing.T) {
	w, disk := newWorld(), memoryDisk{}
	w.start(t, disk).last(time.Minute)
	r := w.start(t, disk)
	r.last(time.Minute)
	w.down, w.lose = true, diverted
	if n := r.last(5 * time.Minute); n.voided+n.unsent > 0 {
		t.Errorf("while its own grant lasts: %+v", n)
	}
	if n := r.last(30 * time.Minute); n.voided == 0 || n.unsent > 0 {
		t.Errorf("after that: %+v", n)
	}
	w.down = false
	r.last(PollCalm)
	if n := r.last(time.Minute); n.voided > 0 || n.unsent > 1 {
		t.Errorf("with the portal back: %+v", n)
	}
}

func TestRestartsCostLittleOfTheQuota(t *testing.T) {
	const span = 2 * time.Hour
	steady := newWorld()
	steady.start(t, memoryDisk{}).last(span)
	const firstGrant, skipped = 4096, 128 // what a start fetches, and what it passes over in a stored grant
	for _, life := range []time.Duration{2 * time.Second, 30 * time.Second, 20 * time.Minute} {
		w, disk, unsent, starts := newWorld(), memoryDisk{}, 0, int(min(span/life, 300))
		most := min(freeRestarts+int(life/restartDelay), 2*starts)*firstGrant + starts*skipped
		for range starts {
			unsent = max(unsent, w.start(t, disk).last(life).unsent)
		}
		if w.issued > steady.issued+most || w.reused > 0 || unsent > 2 {
			t.Errorf("with a restart every %v: %d secrets against %d, %d reused, and %d unsent in one run", life, w.issued, steady.issued, w.reused, unsent)
		}
	}
}

func TestAResumedImageGivesUpItsGrants(t *testing.T) {
	const gone = 2 * time.Minute
	for name, c := range map[string]struct {
		resume func(*run)
		within time.Duration
	}{
		"only the portal knows the time": {func(*run) {}, PollCalm},
		"our time of day is set":         {func(r *run) { r.wall = r.wall.Add(gone) }, FollowEvery},
		"both of our clocks jump":        {func(r *run) { r.wall, r.monotonic = r.wall.Add(gone), r.monotonic+gone }, FollowEvery},
	} {
		w := newWorld()
		r := w.start(t, memoryDisk{})
		r.last(time.Minute)
		if outages := r.TakeNews().Outages; len(outages) > 0 {
			t.Fatalf("%s: %v before the snapshot", name, outages)
		}
		// The life that the snapshot undoes.
		h, next := r.Supply(1).Take()
		for i := range uint32(gone / FollowEvery) {
			w.sent[h.Secret(next+i)] = true
		}
		w.now = w.now.Add(gone)
		c.resume(r)

		resumed := r.monotonic
		r.last(c.within)
		reused, outages := w.reused, r.TakeNews().Outages
		covers := func(o Outage) bool {
			return o.Cause == MaybeReused && o.From <= resumed && o.To >= r.monotonic-c.within
		}
		if !h.Doubtful() || !slices.ContainsFunc(outages, covers) || c.within == FollowEvery && reused > 0 {
			t.Errorf("%s: doubtful = %v, outages %v, %d reused", name, h.Doubtful(), outages, reused)
		}
		if n := r.last(time.Minute); w.reused > reused || n.missing+n.voided > 0 || n.unsent > 1 || len(w.grants) != 2 {
			t.Errorf("%s: %d more reused, %+v, %d grants", name, w.reused-reused, n, len(w.grants))
		}
	}
}

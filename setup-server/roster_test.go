package setupserver

import (
	"encoding/json"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestRosterForgetsSilentRoutersAndBoundsOutages(t *testing.T) {
	now, ro := time.Now(), decodeRoster(nil)
	ro.setRouters([]string{"east", "west"}, now)
	beat := func(after time.Duration) int64 {
		now, ro = now.Add(after), decodeRoster(Must(json.Marshal(ro)))
		return ro.heartbeat("east", portal.FeedRequest{Installed: 5, Outages: []portal.Outage{{FromMSAgo: 500, Cause: portal.Overload}}}, now).installed
	}
	if beat(time.Second) != 0 || beat(1100*time.Millisecond) != 0 || len(ro.Outages) != 1 || beat(2*time.Second) != 5 {
		t.Errorf("west must hold grants back for three seconds, and adjacent outages merge: %+v", ro.Outages)
	}
	if beat(time.Minute) != 0 || beat(2*time.Second) != 0 || beat(2*time.Second) != 5 {
		t.Error("after the portal's own absence, west must get three seconds again")
	}
	for range 100 {
		beat(2 * time.Second)
	}
	if h := ro.health(now); h.online != 1 || len(h.outages) != outageCount {
		t.Errorf("%d online, %d outages", h.online, len(h.outages))
	}
	for want, heartbeat := range map[int]time.Time{1: now.Add(-time.Second), 0: now} {
		beat(0)
		if ro.hangUp("east", heartbeat); ro.health(now).online != want {
			t.Errorf("%d online after a hang-up, want %d", ro.health(now).online, want)
		}
	}
}

func TestAnAbsentRouterLeavesItsNeighboursUnwatched(t *testing.T) {
	now, ro := time.Now(), decodeRoster(nil)
	beat := func(name string, installed int64, neighbors ...uint32) {
		now = now.Add(time.Second)
		ro.heartbeat(name, portal.FeedRequest{Installed: installed, Neighbors: neighbors}, now)
	}
	want := func(why string, unwatched bool) {
		t.Helper()
		if h := ro.health(now); h.unwatched[1] != unwatched || h.unwatched[2] {
			t.Errorf("%s: %v", why, h.unwatched)
		}
	}
	beat("west", 5, 1)
	beat("east", 6, 1, 2)
	want("west is a grant behind, which is not yet released", false)
	for range 4 {
		beat("east", 6, 1, 2)
	}
	want("west is offline", true)
	beat("west", 5, 1)
	want("west is back, and lacks a grant in use", true)
	beat("west", 6, 1)
	want("west has caught up", false)
	ro.hangUp("west", now)
	want("west has stopped", true)
	ro.setRouters([]string{"east"}, now)
	want("west has been revoked", false)
}

func FuzzRoster(f *testing.F) {
	f.Add([]byte(`{"routers":{"east":{"neighbors":[1]},"west":null},"outages":[{"serial":1}]}`), []byte(`{"installed":5,"outages":[{"from_ms_ago":-1}]}`))
	f.Fuzz(func(t *testing.T, state, body []byte) {
		var in portal.FeedRequest
		if json.Unmarshal(body, &in) != nil {
			return
		}
		ro, now := decodeRoster(state), time.Unix(1e9, 0)
		if b := ro.heartbeat("east", in, now); b.installed > in.Installed || ro.health(now).online == 0 && in.Installed >= ro.Released {
			t.Fatalf("%+v", b)
		}
	})
}

func TestRunsNeedEveryRouterThatCalls(t *testing.T) {
	now, ro := time.Now(), decodeRoster(nil)
	for _, step := range []struct {
		router     string
		runs, want bool
	}{
		{"east", true, true}, {"west", false, false},
		{"east", true, false}, {"east", true, false}, {"east", true, false}, {"east", true, true}, // west has gone
		{"west", true, true}, {"east", false, false},
	} {
		now, ro = now.Add(time.Second), decodeRoster(Must(json.Marshal(ro)))
		if ro.heartbeat(step.router, portal.FeedRequest{Runs: step.runs}, now); ro.health(now).runs != step.want {
			t.Fatalf("runs are %t after %+v", !step.want, step)
		}
	}
}

package verdict

import (
	"math"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/stats"
)

const (
	// recoveryOdds is the log-likelihood ratio, healthy against faulty, that ends an episode.
	recoveryOdds = 13.8 // a million to one
	// doubtOdds is the ratio past which a fault no longer counts as going on.
	doubtOdds = 2.0
	// mildestFault is the share of the expected rate that a recovery must
	// clearly exceed, so that an outage that eases into heavy loss does not clear.
	mildestFault = 0.8
)

// A Detector watches one stream of independent probes.
type Detector struct {
	test    *Test
	hold    time.Duration
	history history
	count   uint64
	// wrongLengths holds count at each recent reply that differed in length alone.
	wrongLengths []uint64
	episode      *episode // nil while no test rejects
}

// An episode lasts from a rejection until the recovery.
type episode struct {
	opened      time.Duration // on the caller's clock
	confirmed   bool
	confirmedAt time.Duration
	onset       time.Duration // when the first probe of the fault was sent
	rate        float64       // the response rate since onset
	score       float64       // the log-likelihood ratio behind onset and rate
	reported    bool          // the route has alerted meanwhile
	silent      bool          // a later prover was seen to answer meanwhile

	invalid                   ledger.Outcome // the union of what invalid replies said
	invalids                  uint64
	firstInvalid, lastInvalid uint64
	firstInvalidSent          time.Duration

	// A CUSUM of the evidence that the fault is over, and the probes in its run.
	recovery float64
	run      int
}

// NewDetector returns a detector that confirms a fault once it has lasted hold.
func NewDetector(test *Test, hold time.Duration) *Detector { return &Detector{test: test, hold: hold} }

// Add takes the next settled probe.
func (d *Detector) Add(now, sent time.Duration, outcome ledger.Outcome) {
	d.count++
	d.history.add(sent, outcome == ledger.Valid)
	if e := d.episode; e != nil {
		e.run++
		e.recovery += d.healthyOdds(d.history.last(1), max(e.rate, mildestFault*d.test.rate))
		if e.recovery <= 0 {
			e.recovery, e.run = 0, 0
		}
	}
	if outcome != ledger.Valid {
		d.noteMiss(now, sent, outcome)
	}
	if d.recovered() {
		d.history.keep(d.episode.run)
		d.episode, d.wrongLengths = nil, nil
	}
}

// noteMiss runs the tests. Only a miss can make one begin to reject.
func (d *Detector) noteMiss(now, sent time.Duration, outcome ledger.Outcome) {
	if d.proves(outcome) {
		e := d.open(now, sent)
		if e.invalids == 0 {
			e.firstInvalid, e.firstInvalidSent = d.count, sent
		}
		e.invalid |= outcome
		e.invalids++
		e.lastInvalid, e.recovery, e.run = d.count, 0, 0
	}
	if d.episode != nil && d.episode.run > 0 {
		return
	}
	worst, score := d.worstWindow()
	if score == 0 {
		return
	}
	// Healthy probes after a burst dilute it into what looks like a mild, lasting
	// fault. So only stronger evidence replaces the estimate, while that is in the history.
	if e := d.open(now, sent); score > e.score || e.confirmed || e.onset < d.history.startOfLast(d.history.len()) {
		d.estimate(worst, score)
	}
}

func (d *Detector) estimate(worst tally, score float64) {
	e := d.episode
	e.onset, e.rate, e.score = d.history.startOfLast(worst.probes), worst.rate(), score
}

func (d *Detector) open(now, onset time.Duration) *episode {
	if d.episode == nil {
		d.episode = &episode{opened: now, onset: onset}
	}
	return d.episode
}

// proves reports whether an outcome shows a fault whatever the response rate.
func (d *Detector) proves(outcome ledger.Outcome) bool {
	if outcome != ledger.WrongLength {
		return outcome.Invalid()
	}
	if len(d.wrongLengths) == d.test.wrongLengths {
		d.wrongLengths = append(d.wrongLengths[:0], d.wrongLengths[1:]...)
	}
	d.wrongLengths = append(d.wrongLengths, d.count)
	return len(d.wrongLengths) == d.test.wrongLengths && d.count-d.wrongLengths[0] < maxWindow
}

// worstWindow returns the rejecting window that is the likeliest extent of the
// fault, and its log-likelihood ratio, which is zero if none rejects.
func (d *Detector) worstWindow() (worst tally, best float64) {
	for _, w := range d.test.windows {
		if w.probes > d.history.len() {
			break
		}
		if t := d.history.last(w.probes); t.valid <= w.threshold {
			if score := float64(t.probes) * stats.KL(t.rate(), d.test.rate); score > best {
				best, worst = score, t
			}
		}
	}
	return worst, best
}

// sharpen moves an episode's onset to the likeliest probe. The windows that
// found it are up to a quarter apart in length, which would blur the figures.
func (d *Detector) sharpen() {
	e := d.episode
	if e.score == 0 {
		return
	}
	faulty := max(e.rate, 0.05*d.test.rate)
	forValid, forMiss := d.healthyOdds(tally{1, 1}, faulty), d.healthyOdds(tally{0, 1}, faulty)
	around, least := d.history.since(e.onset).probes, 0.0
	for n := max(1, around*2/3); n <= min(around*3/2, d.history.len()); n++ {
		t := d.history.last(n)
		if odds := float64(t.valid)*forValid + float64(n-t.valid)*forMiss; odds < least {
			least, e.onset = odds, d.history.startOfLast(n)
		}
	}
}

// healthyOdds is the log-likelihood ratio of the expected rate against a lower one.
func (d *Detector) healthyOdds(t tally, faulty float64) float64 {
	healthy := d.test.rate
	return float64(t.valid)*math.Log(healthy/faulty) + float64(t.probes-t.valid)*math.Log((1-healthy)/(1-faulty))
}

// invalidsCeased reports whether odds times the usual gap has passed without an invalid reply.
func (d *Detector) invalidsCeased(odds float64) bool {
	e := d.episode
	if e.invalids == 0 {
		return true
	}
	gap := float64(e.lastInvalid-e.firstInvalid+1) / float64(e.invalids)
	return float64(d.count-e.lastInvalid) >= min(odds*gap, maxWindow)
}

func (d *Detector) recovered() bool {
	e := d.episode
	if e == nil || e.recovery < recoveryOdds || !d.invalidsCeased(recoveryOdds) {
		return false
	}
	if !e.reported {
		// Loss that did not last is forgotten. An invalid reply is always reported.
		return e.invalids == 0
	}
	return e.run >= d.history.len() || d.history.startOfLast(1)-d.history.startOfLast(e.run) >= d.hold
}

// ongoing reports whether the latest probes still look like the fault.
func (d *Detector) ongoing() bool {
	e := d.episode
	if e.invalids > 0 && !d.invalidsCeased(doubtOdds) {
		return true
	}
	faulty := max(e.rate, 0.05*d.test.rate)
	for n := 1; n <= d.history.since(e.onset).probes; n *= 2 {
		if d.healthyOdds(d.history.last(n), faulty) > doubtOdds {
			return false
		}
	}
	_, score := d.worstWindow()
	return score > 0
}

// confirm promotes an episode that has lasted the hold time. Losses come in
// bursts, so loss must still be going on by then.
func (d *Detector) confirm(now time.Duration) {
	if e := d.episode; e != nil && !e.confirmed && now-e.opened >= d.hold && (e.invalids > 0 || d.ongoing()) {
		e.confirmed, e.confirmedAt = true, now
	}
}

// Retract takes back the probes sent between two times, which turned out to
// have met a failure of ours, and counts them. An episode that rested on them ends.
func (d *Detector) Retract(from, to time.Duration) int {
	n := d.history.remove(from, to)
	if e := d.episode; e != nil && n > 0 {
		e.recovery, e.run = 0, 0
		if worst, score := d.worstWindow(); score > 0 {
			d.estimate(worst, score)
		} else if e.invalids == 0 {
			d.episode = nil
		}
	}
	return n
}

// excuse is Retract for a change of route, which explains invalid replies too.
func (d *Detector) excuse(from, to time.Duration) int {
	if e := d.episode; e != nil && e.firstInvalidSent >= from {
		e.invalid, e.invalids = 0, 0
	}
	return d.Retract(from, to)
}

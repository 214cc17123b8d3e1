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
	// calmHolds is how many hold times must pass before a fault that comes and goes counts as gone.
	calmHolds = 6
	// sequentialScore is that of an episode which no window has rejected. Any that does says more.
	sequentialScore = 1
)

// A Detector watches one stream of independent probes.
type Detector struct {
	test    *Test
	hold    time.Duration
	inRuns  bool // see WatchRuns
	history history
	samples samples
	count   uint64
	// clock runs on the probes' sending times, and stands still while there are none.
	clock time.Duration
	scale scale
	// The sequential tests find what the windows cannot.
	dark  darkness
	trend trend
	// wrongLengths holds count at each recent reply that named another packet of the same flow.
	wrongLengths []uint64
	// What has been forgiven, of missing replies and of invalid ones.
	lost, wrong allowance
	episode     *episode // nil while no test rejects
}

// An episode lasts from a rejection until the recovery.
type episode struct {
	opened       time.Duration // on the detector's clock
	confirmed    bool
	confirmedAt  time.Duration // on the caller's clock; a turn for the worse moves it on
	intermittent bool          // it was confirmed for want of allowance
	onset        time.Duration // when the first probe of the fault was sent
	rate         float64       // the response rate since onset
	score        float64       // the log-likelihood ratio behind onset and rate
	reported     bool          // the route has alerted meanwhile
	silent       bool          // a later prover was seen to answer meanwhile
	cost         time.Duration // the probing time that its missing replies stand for
	invalid      streak
	byInvalids   bool // an invalid reply opened it
	slow         bool // the trend rejected before it was confirmed, and keeps it open
	shape        shape

	// A CUSUM of the evidence that the fault is over, and the probes in its run.
	recovery float64
	run      int
}

func (e *episode) grave() bool { return e.invalid.proven || e.shape.grave }

// NewDetector returns a detector that confirms a fault once it has lasted hold.
func NewDetector(test *Test, hold time.Duration) *Detector { return &Detector{test: test, hold: hold} }

// Add takes the next settled probe.
func (d *Detector) Add(p Probe) {
	w := d.scale.weigh(p, d.hold)
	step := w.step
	d.count, d.clock = d.count+1, d.clock+step
	d.lost.refill(step, 1-d.test.rate)
	d.wrong.refill(step, invalidShare)
	d.history.add(p.Sent, p.Outcome == ledger.Valid)
	d.samples.add(p, d.clock, d.episode != nil || d.stirring())
	d.dark.add(p, d.count, d.test, d.hold)
	d.trend.add(entry{weight: w, sent: p.Sent, missing: p.Outcome != ledger.Valid}, 1-d.test.rate, d.test.limit)
	if e := d.episode; e != nil {
		e.run++
		e.recovery += d.healthyOdds(d.history.last(1), max(e.rate, mildestFault*d.test.rate))
		if e.recovery = min(e.recovery, 2*recoveryOdds); e.recovery <= 0 {
			e.recovery, e.run = 0, 0
		}
		d.endStreak()
	}
	if p.Outcome != ledger.Valid {
		d.noteMiss(p, step)
	}
	d.noteSequential()
	if e := d.episode; d.recovered() {
		if e.reported {
			d.trend = trend{}
		}
		if !e.reported || e.intermittent {
			d.lost.spend(e.cost, d.hold)
			d.wrong.spend(e.invalid.cost, d.hold)
		}
		d.history.keep(e.run)
		d.samples.shrink(min(e.run, restSamples))
		d.episode, d.wrongLengths = nil, nil
	}
}

// noteSequential opens an episode for a test that is no window.
func (d *Detector) noteSequential() {
	dark := d.dark.worst()
	onset := dark.told.firstSent
	if !dark.rejects {
		if onset = d.trend.since; !d.trend.rejects {
			return
		}
	}
	e := d.open(onset)
	if dark.rejects { // those flows have waited out the hold time
		e.opened = min(e.opened, d.clock-d.hold)
	}
	if e.slow = e.slow || d.trend.rejects && !e.confirmed; e.score == 0 {
		e.onset, e.rate, e.score = min(e.onset, onset), mildestFault*d.test.rate, sequentialScore
	}
}

// lingering reports an episode that a sequential test keeps open.
func (d *Detector) lingering() bool {
	return d.dark.worst().rejects || d.episode.slow && d.trend.rejects
}

// stirring reports a sequential test that rejects, or may be on its way to.
func (d *Detector) stirring() bool {
	return d.trend.stirring() || d.dark.worst().score > stirringScore
}

// endStreak forgets invalid replies that have ceased, while the episode goes on for loss.
func (d *Detector) endStreak() {
	s := &d.episode.invalid
	if s.count > 0 && s.ceased(d.count, recoveryOdds) && (!s.proven || d.clock-s.ended > 2*calmHolds*d.hold) {
		if !s.proven {
			d.wrong.spend(s.cost, d.hold)
		}
		*s = streak{}
	}
}

// noteMiss runs the tests. Only a miss can make one begin to reject.
func (d *Detector) noteMiss(p Probe, step time.Duration) {
	if d.proves(p.Outcome) {
		first := d.episode == nil
		e := d.open(p.Sent)
		e.byInvalids = e.byInvalids || first
		e.invalid.add(p, d.count, d.clock, step)
		e.recovery, e.run = 0, 0
	} else if d.episode != nil {
		d.episode.cost += step
	}
	if d.episode != nil && d.episode.run > 0 {
		return
	}
	worst, score := d.worstWindow()
	if score == 0 {
		return
	}
	if d.episode == nil {
		d.open(p.Sent).cost = d.samples.silence().length(d.clock)
	}
	// Healthy probes after a burst dilute it into what looks like a mild, lasting
	// fault. So only stronger evidence replaces the estimate, while that is in the history.
	if e := d.episode; score > e.score || e.confirmed || e.onset < d.history.startOfLast(d.history.len()) {
		d.estimate(worst, score)
	}
}

func (d *Detector) estimate(worst tally, score float64) {
	e := d.episode
	e.onset, e.rate, e.score = d.history.startOfLast(worst.probes), worst.rate(), score
}

func (d *Detector) open(onset time.Duration) *episode {
	if d.episode == nil {
		d.episode = &episode{opened: d.clock, onset: onset}
	}
	return d.episode
}

// proves reports whether an outcome shows a fault whatever the response rate.
func (d *Detector) proves(outcome ledger.Outcome) bool {
	if !outcome.Invalid() || outcome&^(ledger.WrongLength|ledger.WrongPacket) != 0 {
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
	if e.score <= sequentialScore {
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

func (d *Detector) recovered() bool {
	e := d.episode
	if e == nil || e.recovery < recoveryOdds || d.lingering() || !e.invalid.ceased(d.count, recoveryOdds) {
		return false
	}
	calm := d.hold
	if e.intermittent {
		calm *= calmHolds
	}
	return !e.reported && !e.intermittent || e.run >= d.history.len() || d.history.startOfLast(1)-d.history.startOfLast(e.run) >= calm
}

// losing reports whether the latest probes still look like the loss that a test found.
func (d *Detector) losing() bool {
	if d.lingering() {
		return true
	}
	e := d.episode
	faulty := max(e.rate, 0.05*d.test.rate)
	for n := 1; n <= d.history.since(e.onset).probes; n *= 2 {
		if d.healthyOdds(d.history.last(n), faulty) > doubtOdds {
			return false
		}
	}
	_, score := d.worstWindow()
	return score > 0
}

// ongoing reports whether the latest probes still look like the fault.
func (d *Detector) ongoing() bool {
	s := &d.episode.invalid
	return s.proven && !s.ceased(d.count, doubtOdds) || d.losing()
}

// confirm promotes an episode that has lasted the hold time, or that there is no
// allowance left to forgive. Faults come in bursts, so it must still be going on.
func (d *Detector) confirm(now time.Duration) {
	e := d.episode
	if e == nil {
		return
	}
	switch s := &e.invalid; {
	case !s.proven && s.count > 0 && (s.lasted(d.hold) || d.wrong.exceeded(s.cost, d.hold)):
		s.proven, e.intermittent = true, !s.lasted(d.hold)
	case e.confirmed || e.score == 0:
		return
	case d.clock-e.opened >= d.hold && d.losing():
		// Invalid replies say more than missing ones, if they went with most of the fault.
		// Where they are most of it, they must have.
		s.proven = s.lasted(d.hold / 2)
		if t := d.history.since(e.onset); !s.proven && 2*int(s.count) > t.probes-t.valid {
			return
		}
	case d.lost.exceeded(e.cost, d.hold) && d.losing():
		e.intermittent = true
	default:
		return
	}
	e.confirmed, e.confirmedAt = true, now
}

// retract takes back the probes of some times, which turned out to have met a
// failure that is not the path's, and counts them. An episode that rested on them ends.
func (d *Detector) retract(spans Spans) int {
	n := d.history.remove(spans)
	if n == 0 {
		return 0
	}
	d.samples.remove(spans)
	// These cannot take back single probes. The hop's account still counts them.
	d.dark, d.trend = darkness{}, trend{}
	if e := d.episode; e != nil {
		e.recovery, e.run, e.cost, e.score, e.shape = 0, 0, 0, 0, shape{}
		if worst, score := d.worstWindow(); score > 0 {
			d.estimate(worst, score)
		} else if e.invalid.count == 0 {
			d.episode = nil
		}
	}
	return n
}

// excuse is retract for a change of route, which explains invalid replies too.
func (d *Detector) excuse(spans Spans) int {
	if e := d.episode; e != nil && e.invalid.firstSent >= spans[0].From {
		e.invalid = streak{}
	}
	return d.retract(spans)
}

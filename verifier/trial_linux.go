package verifier

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/trial"
)

const (
	// How long after one round the next begins: for a carrier in use, at rest and in
	// trouble; for one found harmful; and at most, for one not yet decided.
	retrySafe     = 5 * time.Minute
	retryTroubled = 30 * time.Second
	retryHarmful  = 10 * time.Minute
	retryUnclear  = time.Minute
	// maxRounds bounds the rounds at one time. Those that nothing waits for get a quarter.
	maxRounds = 8
)

// trials is what a route knows of its carrier's hazard.
type trials struct {
	safe     bool
	obstacle string // why the carrier is not in use, once a round has said so
	harmful  bool
	round    *round
	next     time.Duration // when the next round is due
	tried    time.Duration // when the last finished round began
	unclear  int           // such rounds in a row
	// troubled is when replies began to go missing, or zero.
	troubled time.Duration
}

// paused reports a route whose users' packets are left alone for now.
func (r *route) paused() bool { return r.hazardous() && !r.trials.safe }

// doubtful reports trouble that may be the carrier's doing, and so ours.
func (t *trials) doubtful() bool { return t.troubled != 0 && t.tried < t.troubled }

// tryCarriers keeps hazardous carriers off users' packets until cover traffic has
// shown them safe, and takes them off again when it shows otherwise.
func (e *engine) tryCarriers() {
	e.tries.Settle(e.now-e.deadline, settleTry)
	running := 0
	for _, r := range e.live {
		if r.trials.round != nil {
			running++
		}
	}
	for i := range e.live {
		r := e.live[(i+e.rounds)%len(e.live)] // each in turn has the first claim on a round
		if !r.hazardous() || len(r.hops) == 0 {
			continue
		}
		t := &r.trials
		if !r.troubled() {
			t.troubled = 0
		} else if t.troubled == 0 {
			t.troubled = e.now
		}
		if t.round == nil && e.roundIsDue(r, running) {
			t.round = e.newRound(r)
			running++
		}
		if t.round != nil && e.advance(t.round) {
			e.conclude(r)
		}
		e.followMTU(r)
		for _, h := range r.hops {
			if h.Blind == "" && r.paused() {
				h.Blind = t.obstacle
			}
		}
	}
}

func (e *engine) roundIsDue(r *route, running int) bool {
	t := &r.trials
	if awaited := t.safe && t.doubtful() || !t.safe && t.obstacle == ""; !awaited {
		running *= 4
	}
	// A carrier is cleared only by the last prover, which sees the most of the path.
	possible := t.safe || slices.Contains(r.usable, len(r.hops)-1) && r.hops[len(r.hops)-1].stock.Ready > 0
	due := e.now >= t.next && (r.traffic || r.named()) || t.safe && (t.doubtful() || t.troubled != 0 && e.now >= t.tried+retryTroubled)
	return due && possible && running < maxRounds
}

// trialAddress is where a route's cover traffic goes: to an address of cover_to,
// or else to the first address of one of its prefixes.
func (e *engine) trialAddress(r *route) netip.Addr {
	var candidates []netip.Addr
	for _, to := range e.cfg.file.CoverTo {
		candidates = append(candidates, to.Addr)
	}
	for _, prefix := range r.examples {
		candidates = append(candidates, prefix.Addr())
	}
	for _, to := range candidates {
		if _, group, _ := e.table.Lookup(to); e.routes[group] == r && !to.IsUnspecified() {
			return to
		}
	}
	return netip.Addr{}
}

// conclude acts on a finished round. An unclear one changes nothing: it is what a diversion looks like.
func (e *engine) conclude(r *route) {
	t, round := &r.trials, r.trials.round
	t.round, t.tried = nil, round.began
	var result trial.Result
	var tally trial.Tally
	var asn uint32
	for _, h := range r.hops {
		tally, asn = round.tally(h), h.ASN
		if result = tally.Result(h.prover.terms.Sampling); result == trial.Harmful {
			break
		}
	}
	counts := fmt.Sprintf("AS%d answered %d of %d trial probes that used it, and %d that did not", asn, tally.Carried, tally.Pairs, tally.Control)
	switch result {
	case trial.Harmful:
		hazard := map[protocol.Carrier]string{
			protocol.CarrierFlowLabel: "the path reorders packets whose flow labels differ",
			protocol.CarrierOption:    "packets with the option are dropped, or the option is removed or ignored",
		}[r.carrier]
		e.fallBack(r, fmt.Sprintf("not stamping, as the carrier %s fails here: %s (%s)", r.carrier, hazard, counts))
	case trial.Safe:
		if !t.safe {
			e.log.Info("the carrier passed its trial", "prefix", r.label(), "carrier", string(r.carrier))
		}
		t.safe, t.harmful, t.obstacle, t.unclear, t.next = true, false, "", 0, e.now+retrySafe
	default:
		t.next, t.unclear = e.now+min(time.Second<<t.unclear-time.Second, retryUnclear), min(t.unclear+1, 8)
		if round.problem != nil {
			counts = round.problem.Error()
		}
		if !t.safe && !t.harmful && t.unclear > 1 {
			t.obstacle = fmt.Sprintf("not stamping, as the carrier %s has not passed its trial: %s", r.carrier, counts)
		}
	}
	e.setPlan(r)
}

// fallBack stops stamping. What the route lost meanwhile was lost by our own doing.
func (e *engine) fallBack(r *route, why string) {
	t := &r.trials
	if !t.harmful {
		e.log.Warn(why, "prefix", r.label())
	}
	t.safe, t.harmful, t.obstacle, t.next = false, true, why, e.now+retryHarmful
	for _, h := range r.hops {
		e.countRetracted(h, voidCarrier, h.Excuse(0, e.now))
	}
}

// describeCarrier adds the carrier to a verdict, and holds back blame that a trial may yet put on us.
func (r *route) describeCarrier(v *status.Route) {
	v.Carrier, v.PathMTU = string(r.carrier), r.mtu
	if r.learnedMTU != 0 {
		v.PathMTU = r.learnedMTU
	}
	t := &r.trials
	missing := v.Fault == status.Loss || v.Fault == status.SilentProver || v.Fault == status.NeverHeard
	switch {
	case !r.hazardous() || len(r.hops) == 0:
	case r.paused() && t.obstacle != "":
		v.State, v.Reason, v.Coverage = status.Unverified, t.obstacle, 0
	case r.paused() && v.State != status.Unverified && (r.traffic || r.named()):
		v.State, v.Reason = status.Warming, fmt.Sprintf("trying the carrier %s on cover traffic first", r.carrier)
	case missing && t.doubtful():
		v.State, v.Reason = status.Warming, fmt.Sprintf("replies are missing; trying on cover traffic whether the carrier %s is the cause", r.carrier)
		v.Fault, v.Prover, v.Advice, v.Suspects, v.Affected = "", 0, "", []uint32{}, nil
	}
}

package engine

import (
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/trial"
)

const (
	// maxRounds bounds the rounds at one time. Those that nothing waits for get a quarter.
	maxRounds = 8
	// forgetMTUAfter is how long a reported MTU stands, as RFC 1191 advises.
	forgetMTUAfter = 10 * time.Minute
)

// trials keeps hazardous carriers off users' packets until cover traffic has shown
// them safe, and takes them off again when it shows otherwise.
type trials struct {
	rounds
	log     *slog.Logger
	stamper Stamper
	routes  *routes

	running map[*route]*round
	turn    int
}

func (ts *trials) step(now time.Duration) {
	ts.ledger.Settle(ts.routes.provers.cutoffs(now), func(p *ledger.Probe[*bool]) { *p.Owner = p.Outcome != ledger.Missing })
	maps.DeleteFunc(ts.running, func(r *route, _ *round) bool { return r.retired })
	live, begun := ts.routes.live, len(ts.running)
	for i := range live {
		r := live[(i+ts.turn)%len(live)] // each in turn has the first claim on a round
		if !r.hazardous() || len(r.hops) == 0 {
			continue
		}
		if r.trial.Note(now, r.troubled()); ts.running[r] == nil && roundIsDue(r, now, begun) {
			ts.running[r] = ts.begin(r, ts.address(r), now)
			begun++
		}
		if round := ts.running[r]; round != nil && ts.advance(round, now) {
			delete(ts.running, r)
			ts.conclude(r, round, now)
		}
		ts.followMTU(r, now)
		for _, h := range r.hops {
			if h.Blind == "" && r.paused() {
				h.Blind = r.trial.Obstacle()
			}
		}
	}
	ts.turn++
}

func roundIsDue(r *route, now time.Duration, running int) bool {
	if !r.trial.Awaited() {
		running *= 4
	}
	// A carrier is cleared only by the last prover, which sees the most of the path.
	last := r.hops[len(r.hops)-1]
	possible := r.trial.Safe() || slices.Contains(r.usable, last) && last.stock.Ready > 0
	return r.trial.Due(now, r.traffic || r.named()) && possible && running < maxRounds
}

// address is where a route's trials go: to an address of cover_to, or else to the
// first address of one of its prefixes.
func (ts *trials) address(r *route) netip.Addr {
	var candidates []netip.Addr
	for _, to := range ts.settings.CoverTo {
		candidates = append(candidates, to.Addr)
	}
	for _, prefix := range r.examples {
		candidates = append(candidates, prefix.Addr())
	}
	for _, to := range candidates {
		if ts.routes.to(to) == r && !to.IsUnspecified() {
			return to
		}
	}
	return netip.Addr{}
}

func (ts *trials) conclude(r *route, round *round, now time.Duration) {
	result, grounds := round.result()
	switch news := r.trial.Conclude(round.began, now, r.Carrier, result, grounds); {
	case news && result == trial.Safe:
		ts.log.Info("the carrier passed its trial", "prefix", r.label(), "carrier", string(r.Carrier))
	case news:
		ts.log.Warn(r.trial.Obstacle(), "prefix", r.label())
	}
	if result == trial.Harmful { // what the route lost meanwhile was lost by our own doing
		r.excuse(0, now, voidCarrier)
	}
	ts.stamper.SetPlan(r.id, r.stampPlan())
}

// followMTU notes what the path has reported, and in time tries the configured MTU again.
func (ts *trials) followMTU(r *route, now time.Duration) {
	switch learned := ts.stamper.LearnedMTU(r.id); {
	case learned != 0 && learned != r.learnedMTU:
		r.learnedMTU, r.learnedAt = learned, now
		ts.log.Warn("the path reports a lower MTU than path_mtu, so longer packets go untagged", "prefix", r.label(), "mtu", learned, "path_mtu", r.MTU)
	case learned != 0 && now-r.learnedAt > forgetMTUAfter:
		ts.stamper.ForgetMTU(r.id)
		r.learnedMTU = 0
	}
}

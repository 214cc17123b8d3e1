package verdict

import (
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
)

// A Route is an advertised path, and the provers on it.
type Route struct {
	Origin uint32   // the verifier's own AS
	Path   []uint32 // without repeats
	Hops   []*Hop   // in path order

	finding *finding // what the route is alerting on, if anything
	// diagnosed is when that was last thought over.
	diagnosed time.Duration
}

// Judge returns the verdict. Call it several times a second: it is also what
// confirms a fault when the hold time has passed. traffic says whether the
// route carries packets that probes can ride on.
func (r *Route) Judge(now time.Duration, traffic bool) status.Route {
	for _, h := range r.Hops {
		h.review(now)
	}
	if !r.findingStands(now) {
		r.updateFinding(now)
		r.diagnosed = now
	}

	v := status.Route{ASPath: r.Path, Suspects: []uint32{}, Provers: make([]status.Prover, len(r.Hops))}
	for i, h := range r.Hops {
		v.Provers[i] = h.report(now, traffic)
		for _, d := range h.detectors() {
			if e := d.episode; e != nil && e.confirmed && r.finding != nil {
				e.reported = true
			}
		}
		if r.finding != nil && h.Troubled() {
			h.Account.shortfall = trend{} // the alert says it all
		} else if v.Warning == "" && h.failing() == nil {
			v.Warning = h.Account.warning(h.ASN)
		}
	}
	if r.finding != nil {
		r.finding.describe(&v)
	} else {
		r.summarize(&v)
	}
	return v
}

// findingStands spares the work of diagnosing a lasting fault afresh several times a second.
func (r *Route) findingStands(now time.Duration) bool {
	f := r.finding
	return f != nil && f.failing.episode != nil && now-r.diagnosed < f.hop.timing.Hold/5 && !slices.ContainsFunc(r.Hops, func(h *Hop) bool {
		return h.failing() != nil && h.failing().episode.confirmedAt > r.diagnosed
	})
}

// updateFinding keeps the last diagnosis while provers recover, which they do
// one by one, and while a new one is still being narrowed down.
func (r *Route) updateFinding(now time.Duration) {
	var best *finding
	failing, lull := false, false
	// While something graver waits for the hold time, it would pass for packet loss.
	brewing := slices.ContainsFunc(r.Hops, func(h *Hop) bool { return h.main.brewing() || h.runs != nil && h.runs.brewing() })
	for i, h := range r.Hops {
		d := h.failing()
		if d == nil {
			continue
		}
		failing = true
		if !d.ongoing() || h.unanswered() && !h.vanished() {
			lull = lull || r.finding != nil && r.finding.failing == d
		} else if f := r.diagnose(i); best == nil || f.rank() > best.rank() {
			best = f
		}
	}
	switch old := r.finding; {
	case !failing:
		r.finding = nil
	case best == nil, lull && best.rank() < old.rank(), brewing && best.fault == status.LosesPackets:
	case best.sharp, old != nil && best.rank() < old.rank():
		r.finding = best
	case old == nil || best.rank() > old.rank():
		if now-best.since >= best.hop.timing.Hold {
			r.finding = best
		}
	case old.hop.failing() == nil || !old.sharp:
		r.finding = best
	}
}

// summarize gives the route the state of its least informed prover.
func (r *Route) summarize(v *status.Route) {
	if len(r.Hops) == 0 {
		v.State, v.Reason = status.Unverified, "no AS on this path has a prover in the configuration"
		return
	}
	for _, state := range []status.State{status.Faulty, status.Unheard, status.Unverified, status.Idle, status.Warming} {
		i := slices.IndexFunc(v.Provers, func(p status.Prover) bool { return p.State == state })
		if i < 0 {
			continue
		}
		v.State, v.Reason = state, fmt.Sprintf("AS%d: %s", v.Provers[i].ASN, v.Provers[i].Reason)
		if state.Alerting() {
			v.State, v.Reason = status.Warming, v.Reason+"; comparing provers to find where"
		}
		return
	}
	v.State, v.Reason = status.OK, "every prover on the path answers as expected"
	unseen := slices.DeleteFunc(slices.Clone(r.Path), func(asn uint32) bool {
		return slices.ContainsFunc(r.Hops, func(h *Hop) bool { return h.ASN == asn || h.vouchesFor() == asn })
	})
	if len(unseen) > 0 {
		v.Reason += "; none can vouch for " + status.ASList(unseen, ", ")
	}
	for _, h := range r.Hops {
		if h.vouchesFor() == 0 {
			v.Reason += fmt.Sprintf("; none can vouch for the link from AS%d to AS%d, whose prover is behind the border", h.Predecessor, h.ASN)
		}
		if h.replies.protocol() == 1 {
			v.Reason += fmt.Sprintf("; AS%d speaks protocol 1, which shows neither a lowered TTL nor tags that were moved between packets", h.ASN)
		}
	}
}

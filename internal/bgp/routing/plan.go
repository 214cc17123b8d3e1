package routing

import (
	"fmt"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// MaxPathLength is the most ASes of a path that are looked at.
const MaxPathLength = 64

// A Stop is a prover to probe, and the AS that it should see traffic come from.
type Stop struct{ ASN, Predecessor uint32 }

// A Plan is how to verify a leg.
type Plan struct {
	// Path is the ASes that traffic is sure to cross.
	Path  []uint32
	Stops []Stop
	// Why is set where the leg has no paths, or they agree on nothing.
	Why string
}

// Key is equal for equal plans. Stored alerts are named by it, so its text must not change.
func (p Plan) Key() string {
	stops := make([]string, len(p.Stops))
	for i, s := range p.Stops {
		stops[i] = fmt.Sprintf("{%d %d false}", s.ASN, s.Predecessor)
	}
	return fmt.Sprint(p.Path, stops)
}

// Segment cuts the path after its last prover. Prefixes whose plans agree that
// far can share their statistics.
func (p Plan) Segment() Plan {
	if len(p.Stops) > 0 {
		p.Path = p.Path[:slices.Index(p.Path, p.Stops[len(p.Stops)-1].ASN)+1]
	}
	return p
}

// A Planner makes plans for one verifier.
type Planner struct {
	Origin    uint32
	HasProver func(asn uint32) bool
	// PresenceOnly leaves out each prover that the next one vouches for.
	PresenceOnly bool
}

// crossed returns the ASes that traffic on a path is sure to cross, in order.
func (pl Planner) crossed(path rib.Path) (asns []uint32) {
	for s := range path.Steps() {
		switch i := slices.Index(asns, s.ASN); {
		case s.Kind == rib.ConfedSequence || s.Kind == rib.ConfedSet: // inside our own AS
		case s.Kind == rib.Set: // an aggregate: any one of its members may be next
			return asns
		case s.ASN == pl.Origin && len(asns) == 0, i >= 0 && i == len(asns)-1: // prepending
		case i >= 0: // path poisoning: the ASes between the repeats are named, not crossed
			return asns[:i+1]
		case s.ASN == 0, s.ASN == bgp.AS_TRANS, len(asns) == MaxPathLength:
			return asns
		default:
			asns = append(asns, s.ASN)
		}
	}
	return asns
}

// Plan returns the plan for a leg, as far as its paths agree from the start.
func (pl Planner) Plan(leg Leg) (plan Plan) {
	if len(leg.Paths) == 0 {
		return Plan{Why: leg.Why}
	}
	plan.Path = pl.crossed(leg.Paths[0])
	for _, path := range leg.Paths[1:] {
		other, n := pl.crossed(path), 0
		for n < min(len(other), len(plan.Path)) && other[n] == plan.Path[n] {
			n++
		}
		if n == 0 && len(other)+len(plan.Path) > 0 {
			return Plan{Why: fmt.Sprintf("the feeds have paths through %s that start with different ASes; have the router send only its best path", leg.Via)}
		}
		plan.Path = plan.Path[:n]
	}
	if leg.FirstOnly {
		plan.Path = plan.Path[:min(1, len(plan.Path))]
	}
	last := pl.Origin
	for _, asn := range plan.Path {
		if pl.HasProver(asn) {
			plan.Stops = append(plan.Stops, Stop{asn, last})
		}
		last = asn
	}
	if pl.PresenceOnly {
		plan.Stops = everySecond(plan.Stops)
	}
	return plan
}

func everySecond(stops []Stop) []Stop {
	for i := len(stops) - 1; i > 0; i-- {
		if stops[i].Predecessor == stops[i-1].ASN {
			stops = slices.Delete(stops, i-1, i)
			i--
		}
	}
	return stops
}

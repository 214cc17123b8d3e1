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
type Stop struct {
	ASN, Predecessor uint32
	// AnyPredecessor is set where equal-cost paths arrive from different ASes.
	AnyPredecessor bool
}

// A Plan is how to verify a prefix.
type Plan struct {
	// Path is the ASes that traffic may cross. Where equal-cost paths part, it
	// lists those of each branch before the AS where they meet again.
	Path  []uint32
	Stops []Stop
}

// Key is equal for equal plans.
func (p Plan) Key() string { return fmt.Sprint(p.Path, p.Stops) }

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
		case s.ASN == pl.Origin, s.ASN == 0, s.ASN == bgp.AS_TRANS, len(asns) == MaxPathLength:
			return asns
		default:
			asns = append(asns, s.ASN)
		}
	}
	return asns
}

// Plan returns the plan for traffic that may take any of the paths. Only an AS
// on all of them can be probed.
func (pl Planner) Plan(paths []rib.Path) (plan Plan) {
	branches := make([][]uint32, len(paths))
	for i, path := range paths {
		branches[i] = pl.crossed(path)
	}
	slices.SortFunc(branches, slices.Compare)
	add := func(asns []uint32) {
		for _, asn := range asns {
			if !slices.Contains(plan.Path, asn) {
				plan.Path = append(plan.Path, asn)
			}
		}
	}

	last := pl.Origin
	for _, asn := range branches[0] {
		if slices.Contains(plan.Path, asn) || slices.ContainsFunc(branches, func(b []uint32) bool { return !slices.Contains(b, asn) }) {
			continue
		}
		stop := Stop{ASN: asn}
		for i, b := range branches {
			at, from := slices.Index(b, asn), last
			if at > 0 {
				from = b[at-1]
			}
			if i == 0 {
				stop.Predecessor = from
			}
			stop.AnyPredecessor = stop.AnyPredecessor || from != stop.Predecessor
			add(b[:at])
			branches[i] = b[at+1:]
		}
		if plan.Path, last = append(plan.Path, asn), asn; pl.HasProver(asn) {
			plan.Stops = append(plan.Stops, stop)
		}
	}
	for _, b := range branches {
		add(b)
	}
	if pl.PresenceOnly {
		plan.Stops = everySecond(plan.Stops)
	}
	return plan
}

func everySecond(stops []Stop) []Stop {
	for i := len(stops) - 1; i > 0; i-- {
		if !stops[i].AnyPredecessor && stops[i].Predecessor == stops[i-1].ASN {
			stops = slices.Delete(stops, i-1, i)
			i--
		}
	}
	return stops
}

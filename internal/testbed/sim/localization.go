package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
)

// drawPlan draws a path, and which of its ASes run a prover.
func (s *study) drawPlan(deployment float64) routing.Plan {
	var path rib.Path
	if len(s.Paths) > 0 {
		path = s.Paths[s.random.IntN(len(s.Paths))]
	} else {
		path = path.Add(rib.Sequence, []uint32{1, 2, 3, 4, 5, 6}[:2+s.random.IntN(5)]...)
	}
	return routing.Planner{Origin: ownAS, HasProver: func(uint32) bool { return s.random.Float64() < deployment }}.Plan(routing.Leg{Paths: []rib.Path{path}})
}

// spareASes leaves a packet so much TTL that it arrives, and looks doomed only from some later AS on.
const spareASes = 7

// drawAdversary puts one at a transit AS of a path of at least two.
func (s *study) drawAdversary(length int) adversary {
	a := adversary{place: s.random.IntN(length - 1), move: Move(s.random.IntN(int(moves))), share: []float64{1, 0.5, 0.15}[s.random.IntN(3)]}
	if a.rejoin = a.place + 2 + s.random.IntN(max(1, length-a.place-2)); a.move == Bypass && a.rejoin >= length {
		a.move = Drop
	}
	// Packets expire in any later AS, and an echo comes from any later AS, or from the destination host.
	if a.target = a.place + 1 + s.random.IntN(length-a.place-1); a.move == Echo {
		a.place, a.target = a.place+2, s.random.IntN(a.place+2)
	} else if a.move == Expire && s.random.IntN(2) == 0 {
		a.target += spareASes
	}
	a.mute = s.random.IntN(10) == 0
	return a
}

// seenBy reports whether an honest prover is in a position to notice.
func (a adversary) seenBy(place int) bool {
	switch a.move {
	case Insert:
		return place == a.place+1
	case Expire:
		return place > a.place && place >= a.target-spareASes
	case Echo:
		return place == a.target
	case Bypass:
		return place > a.place && place <= a.rejoin
	default:
		return place > a.place
	}
}

// A tally counts the runs of one kind.
type tally struct {
	drawn, visible int
	// Of the visible, so many ended with a culprit among the suspects, or with only innocent ones. An echo
	// diverts nothing, so to ignore it is right. In the rest, nobody was named.
	blamed, framed, ignored int
	suspects                int
}

// blame runs until some transit is suspected, and judges that first verdict.
func (s *study) blame(deployment float64, colluders int, released bool, runs int) (t tally) {
	// A small file may have no path that is long enough.
	for tries := 0; t.visible < runs && tries < 1000*runs && s.ctx.Err() == nil; tries++ {
		plan := s.drawPlan(deployment)
		if len(plan.Path) <= colluders {
			continue
		}
		var gang []adversary
		for len(gang) < colluders {
			if a := s.drawAdversary(len(plan.Path)); len(gang) == 0 || a.place != gang[0].place {
				gang = append(gang, a)
			}
		}
		guilty := func(place int) bool {
			return slices.ContainsFunc(gang, func(a adversary) bool { return a.place == place })
		}
		t.drawn++
		var provers []uint32
		for _, stop := range plan.Stops {
			provers = append(provers, stop.ASN)
		}
		seen := slices.DeleteFunc(slices.Clone(gang), func(a adversary) bool {
			return !slices.ContainsFunc(provers, func(asn uint32) bool {
				place := slices.Index(plan.Path, asn)
				return !guilty(place) && a.seenBy(place)
			})
		})
		if len(seen) == 0 {
			continue
		}
		t.visible++
		p := atTolerance(plan.Path...)
		v := newVerifier(s.random, defaultSettings(), provers, p)
		for _, prover := range v.provers {
			prover.released = released
		}
		v.run(10 * time.Second)
		p.adversaries = gang
		limit, harmless := 10*time.Minute, !slices.ContainsFunc(seen, func(a adversary) bool { return a.move != Echo })
		if harmless {
			limit = time.Minute
		}
		v.runUntil(limit, func() bool { return len(v.route().Suspects) > 0 })
		suspects := v.route().Suspects
		switch t.suspects += len(suspects); {
		case slices.ContainsFunc(suspects, func(asn uint32) bool { return guilty(slices.Index(plan.Path, asn)) }):
			t.blamed++
		case len(suspects) > 0:
			t.framed++
		case harmless:
			t.ignored++
		}
	}
	return t
}

func (s *study) localization() {
	for _, c := range []struct {
		who         string
		colluders   int
		released    bool
		deployments []float64
		runs        int
	}{
		{"one adversary", 1, false, []float64{0.1, 0.5, 1}, 10_000},
		{"two colluders", 2, false, []float64{0.1, 0.5, 1}, 2500},
		{"one adversary, provers of version 1", 1, true, []float64{1}, 500},
	} {
		for _, deployment := range c.deployments {
			t := s.blame(deployment, c.colluders, c.released, s.trials(c.runs))
			visible := float64(max(t.visible, 1))
			row := Row{
				Name: fmt.Sprintf("%s, %.0f%% deployment", c.who, 100*deployment), Value: 100 * float64(t.blamed+t.ignored) / visible, Unit: "% right",
				Note: fmt.Sprintf("of %d: %d blamed, %d echoes ignored, %d framed, %d with no suspect; %.1f suspects on average; a prover could see %.0f%% of attacks",
					t.visible, t.blamed, t.ignored, t.framed, t.visible-t.blamed-t.ignored-t.framed, float64(t.suspects)/float64(max(t.blamed+t.framed, 1)), 100*visible/float64(max(t.drawn, 1))),
			}
			if c.colluders == 1 && !c.released {
				row = row.atLeast(99.9)
			}
			s.add(row)
		}
	}
}

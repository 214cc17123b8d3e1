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

// drawAdversary puts one at a transit AS of a path of at least two.
func (s *study) drawAdversary(length int) adversary {
	a := adversary{place: s.random.IntN(length - 1), move: Move(s.random.IntN(int(Repack))), share: []float64{1, 0.5, 0.15}[s.random.IntN(3)]}
	if a.rejoin = a.place + 2 + s.random.IntN(max(1, length-a.place-2)); a.move == Bypass && a.rejoin >= length {
		a.move = Drop
	}
	a.mute = s.random.IntN(10) == 0
	return a
}

// seenBy reports whether an honest prover is in a position to notice.
func (a adversary) seenBy(place int) bool {
	switch a.move {
	case Insert:
		return place == a.place+1
	case Bypass:
		return place > a.place && place <= a.rejoin
	default:
		return place > a.place
	}
}

// A tally counts the runs of one kind.
type tally struct{ drawn, visible, blamed, suspects int }

// blame runs until some transit is suspected, and judges that first verdict.
func (s *study) blame(deployment float64, colluders, runs int) (t tally) {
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
		if !slices.ContainsFunc(provers, func(asn uint32) bool {
			place := slices.Index(plan.Path, asn)
			return !guilty(place) && slices.ContainsFunc(gang, func(a adversary) bool { return a.seenBy(place) })
		}) {
			continue
		}
		t.visible++
		p := atTolerance(plan.Path...)
		v := newVerifier(s.random, defaultSettings(), provers, p)
		v.run(10 * time.Second)
		p.adversaries = gang
		v.runUntil(10*time.Minute, func() bool { return len(v.route().Suspects) > 0 })
		t.suspects += len(v.route().Suspects)
		if slices.ContainsFunc(v.route().Suspects, func(asn uint32) bool { return guilty(slices.Index(plan.Path, asn)) }) {
			t.blamed++
		}
	}
	return t
}

func (s *study) localization() {
	for i, who := range []string{"one adversary", "two colluders"} {
		colluders := i + 1
		for _, deployment := range []float64{0.1, 0.5, 1} {
			t := s.blame(deployment, colluders, s.trials(10_000/(colluders*colluders)))
			visible := float64(max(t.visible, 1))
			row := Row{
				Name: fmt.Sprintf("%s, %.0f%% deployment", who, 100*deployment), Value: 100 * float64(t.blamed) / visible, Unit: "% blamed",
				Note: fmt.Sprintf("%d of %d; %.1f suspects on average; a prover could see %.0f%% of attacks", t.blamed, t.visible, float64(t.suspects)/visible, 100*visible/float64(max(t.drawn, 1))),
			}
			if colluders == 1 {
				row = row.atLeast(99.9)
			}
			s.add(row)
		}
	}
}

package distinguish

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

func TestATraceFindsTheRuns(t *testing.T) {
	for host, ids := range map[string][]uint16{"192.0.2.1": {0xfffe, 0xffff, 0, 7, 7, 8}, "2001:db8::1": {5, 5, 5, 6, 7, 7}} {
		var trace Trace
		address := netip.MustParseAddr(host)
		for i, id := range ids {
			// A second flow has the same IDs.
			for port := range uint16(2) {
				p, _ := frame.Parse(frame.UDP(netip.AddrPortFrom(address, port), netip.AddrPortFrom(address, 80), 1000))
				p.SetFragment(id)
				trace.Add(p, time.Duration(10*i*i+int(port)))
			}
		}
		var got [][4]int
		for _, r := range trace.Runs {
			if r.Flow == trace.Runs[0].Flow {
				got = append(got, [4]int{r.Packets, int(r.Gap), int(r.Pause), int(r.Slowest)})
			}
		}
		if want := [][4]int{{3, 0, 0, 30}, {1, 49, 50, 0}, {2, 69, 70, 90}}; !slices.Equal(got, want) || len(trace.Runs) != 6 {
			t.Errorf("%s: got %v of %d runs, want %v", host, got, len(trace.Runs), want)
		}
	}
}

// stamp is a flow of runs with 1 to 48 packets, each of which starts a probe with some chance.
func stamp(merged bool, chance func(packets int) float64) []Run {
	random, runs := rand.New(rand.NewPCG(1, 2)), make([]Run, 100_000)
	left, drawn := 0, false
	for i := range runs {
		r := &runs[i]
		*r = Run{Time: time.Duration(i) * time.Millisecond, ID: uint16(random.Uint32()), Packets: 1 + random.IntN(48), Merged: 1}
		if merged {
			r.Merged = r.Packets
		}
		draw := func(packets int) (hit bool) {
			for range packets {
				hit = hit || random.Float64() < chance(r.Packets)
			}
			return hit
		}
		if r.Starts = (draw(r.Merged) || drawn) && left == 0; r.Starts {
			left = protocol.Fragments
		}
		r.Probe, left, drawn = left > 0, max(left-1, 0), draw(r.Packets-r.Merged)
	}
	return runs
}

func TestOnlyAnUnfairDrawGivesRunsAway(t *testing.T) {
	for merged, feature := range map[bool]string{false: "length of the run before", true: "length of the run"} {
		if g := Probes(stamp(merged, func(int) float64 { return 0.01 })); g.Broken() || min(g.Samples[0], g.Samples[1]) < 5000 {
			t.Errorf("each packet had the same chance:\n%s", g.Text("probes", "filler"))
		}
		g := Probes(stamp(merged, func(packets int) float64 { return 0.2 / float64(packets) }))
		if best := g.Results[0]; best.Feature != feature || best.Low < 0.1 {
			t.Errorf("each run had the same chance:\n%s", g.Text("probes", "filler"))
		}
	}
}

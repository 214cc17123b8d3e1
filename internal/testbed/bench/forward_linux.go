package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	tcpLoad   = "--protocol tcp --rate max --flows 4"
	smallLoad = "--size 64 --rate max --flows 64"
	lightLoad = "--size imix --rate 5000pps --flows 64"
	// gigabitTags is how many tags a second fit in 1 Gbps of full-size frames, without runs.
	gigabitTags = 125e6 / 1514 / protocol.Fragments
	// secretShare is the paper's highest share of tags that are probes.
	secretShare = 0.05
	atTC        = `attach = "tc"`
)

var (
	bare     = &setup{name: "bare", title: "no program"}
	empty    = &setup{name: "empty", title: "empty XDP programs"}
	xdp      = &setup{name: "xdp", title: "routeproof at XDP", daemons: true}
	unpadded = &setup{name: "unpadded", title: "hide_timing off", daemons: true, verifier: "hide_timing = false"}
	tc       = &setup{name: "tc", title: "routeproof at TC", daemons: true, verifier: atTC, prover: atTC}
	own      = &setup{name: "own", title: "own_traffic", daemons: true, verifier: atTC + "\nown_traffic = [\"to-e\"]", prover: atTC}
	// The probe rate is an average over time, and this lab has traffic for about a third of it.
	singles = &setup{name: "singles", title: "runs off", daemons: true, singles: true, probeRate: secretShare * gigabitTags / 3}
)

// Forward measures real traffic through a verifier and a prover, over veth.
func Forward(ctx context.Context, o Options) (results []Result, err error) {
	// After a fall in traffic, a verifier sends too few probes for a while, so the lightest loads come first.
	comparisons := []struct {
		name   string
		rounds int
		run    func(*stage, int) []Result
	}{
		{"round trips", pick(o, 17, 1), (*stage).roundTrips},
		{"the path alone", pick(o, 13, 1), (*stage).paths},
		{"TCP at 1 Gbps", pick(o, 5, 1), (*stage).shaped},
		{"64-byte packets", pick(o, 11, 1), (*stage).smallPackets},
		{"unshaped TCP at TC", pick(o, 17, 2), (*stage).offloaded},
		{"unshaped TCP at XDP", pick(o, 3, 1), (*stage).unshaped},
		{"merging at the receiver", pick(o, 7, 1), (*stage).merging},
	}
	o.say("starting the labs")
	err = withStage(ctx, pick(o, 600*time.Millisecond, 300*time.Millisecond), []*setup{bare, empty, xdp, unpadded, tc, own, singles}, func(s *stage) {
		for _, c := range comparisons {
			o.say("%s", c.name)
			rows := c.run(s, c.rounds)
			if errors.Is(s.err, errVoid) { // once, since a stall of the machine is enough for that
				o.say("%v; trying again", s.err)
				s.err = nil
				rows = c.run(s, c.rounds)
			}
			if results = append(results, rows...); s.err != nil {
				s.err = fmt.Errorf("%s: %w; if the machine is busy, run this again when it is idle", c.name, s.err)
				return
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return results, nil
}

// shaped measures TCP at 1 Gbps. Runs leave too few tags for the paper's load of probes, so that has a row without them.
func (s *stage) shaped(rounds int) []Result {
	f := figures{}
	counted := s.alternate(rounds, lossless, []*setup{bare, xdp, singles}, func(u *setup, r *rig) {
		load := func() { f.add(u.name, r.send(tcpLoad).BitsPerSecond/1e6) }
		if u == singles {
			r.shape(func() { s.usage.measureUsage(r, "busy", load) })
		} else {
			r.shape(load)
		}
	})
	return s.report(func() []Result {
		rate := func(u *setup) string {
			return fmt.Sprintf("%.0f probes a second", counted[u].sent/float64(rounds)/s.rigs[u].duration.Seconds())
		}
		share := 100 * protocol.Fragments * counted[singles].sent / counted[singles].stamped
		results := []Result{
			compare("TCP at 1 Gbps, "+rate(xdp), "Mbit/s", f[xdp.name], bare.title, f[bare.name]).atLeast(0.997),
			compare(fmt.Sprintf("TCP at 1 Gbps, runs off, %.1f%% of tags secret", share), "Mbit/s", f[singles.name], bare.title, f[bare.name]).atLeast(0.997),
		}
		for _, d := range daemons {
			for _, m := range [][2]string{{"cpu", "% of a core"}, {"memory", "MB"}} {
				name := d[1] + " " + m[0]
				results = append(results, compare(name+", "+rate(singles), m[1], s.usage[name+" busy"], "light traffic", s.usage[name+" calm"]))
			}
		}
		return results
	})
}

func (s *stage) smallPackets(rounds int) []Result {
	f := figures{}
	s.alternate(rounds, saturated, []*setup{empty, xdp}, func(u *setup, r *rig) { f.add(u.name, r.send(smallLoad).PacketsPerSecond/1e3) })
	return s.report(func() []Result {
		return []Result{compare("64-byte packets, unshaped", "kpps", f[xdp.name], empty.title, f[empty.name]).atLeast(0.95)}
	})
}

// offloaded measures TCP whose 64 KB packets pass whole from the sender to the receiver.
func (s *stage) offloaded(rounds int) (results []Result) {
	for _, c := range []struct {
		*setup
		sender, traffic string
	}{{tc, "src", "TCP at TC"}, {own, "v", "the router's own TCP"}} {
		f := figures{}
		s.alternate(rounds, saturated, []*setup{bare, c.setup}, func(u *setup, r *rig) {
			if f.add(u.name, r.sendFrom(c.sender, tcpLoad).BitsPerSecond/1e6); u.daemons {
				_, route := r.status()
				f.add("coverage", route.Coverage)
			}
		})
		results = append(results, s.report(func() []Result {
			return []Result{
				compare(c.traffic+", unshaped, offloads on", "Mbit/s", f[c.name], bare.title, f[bare.name]).atLeast(0.95),
				compare("coverage of "+c.traffic, "of packets", f["coverage"], "all", samples{1}).atLeast(0.95),
			}
		})...)
	}
	return results
}

// unshaped is offloaded for XDP, where veth must cut each packet up and copy it, whatever the program.
func (s *stage) unshaped(rounds int) []Result {
	f := figures{}
	s.alternate(rounds, saturated, []*setup{bare, xdp, empty}, func(u *setup, r *rig) { f.add(u.name, r.send(tcpLoad).BitsPerSecond/1e6) })
	return s.report(func() []Result {
		return []Result{
			compare("TCP at XDP, unshaped, offloads on", "Mbit/s", f[xdp.name], bare.title, f[bare.name]),
			compare("the same, apart from XDP itself", "Mbit/s", f[xdp.name], empty.title, f[empty.name]),
		}
	})
}

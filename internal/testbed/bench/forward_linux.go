package bench

import (
	"context"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

const (
	tcpLoad   = "--protocol tcp --rate max --flows 4"
	smallLoad = "--size 64 --rate max --flows 64"
	lightLoad = "--size imix --rate 5000pps --flows 64"
	// gigabitTags is how many tags a second fit in 1 Gbps of full-size frames.
	gigabitTags = 125e6 / 1514 / protocol.Fragments
)

var (
	secretShares = []float64{0.01, 0.02, 0.05}
	daemons      = [][2]string{{"v", "verifier"}, {"e", "prover"}, {"e", "setup-server"}}
)

// figures holds the repeats of each measurement, by name.
type figures map[string]samples

func (f figures) add(name string, v float64) { f[name] = append(f[name], v) }

// Forward measures real traffic through a verifier and a prover, over veth.
func Forward(ctx context.Context, o Options) ([]Result, error) {
	f := figures{}
	rounds := pick(o, 5, 2)
	err := withRig(ctx, "bench", pick(o, 2*time.Second, 400*time.Millisecond), func(r *rig) {
		unshaped := func(kind string) { f.add(kind+" tcp", r.send(tcpLoad).BitsPerSecond/1e6) }
		for round := 0; round < rounds && r.err == nil; round++ {
			o.say("round %d of %d", round+1, rounds)
			r.bare(func() {
				r.shape(func() { f.add("shaped", r.send(tcpLoad).BitsPerSecond/1e6) })
				unshaped(bare)
			})
			for _, share := range secretShares {
				f.shaped(r, share)
			}
			r.empty(func() { unshaped(empty) })
			r.product(lab.Settings{}, func() {
				f.measureUsage(r, "calm", func() { r.send(lightLoad) })
				unshaped(product)
			})
		}
	})
	if err == nil {
		err = withStage(ctx, func(s stage) error {
			o.say("64-byte packets")
			if err := f.smallPackets(s, pick(o, 80, 4)); err != nil {
				return err
			}
			o.say("round trips")
			return f.roundTrips(s, rounds, pick(o, 9, 1))
		})
	}
	if err != nil {
		return nil, err
	}
	return f.forwardResults(), nil
}

// measureUsage notes what the daemons use while load runs.
func (f figures) measureUsage(r *rig, name string, load func()) {
	before := map[string]usage{}
	for _, d := range daemons {
		before[d[1]] = r.usage(d[0], d[1])
	}
	load()
	for _, d := range daemons {
		now := r.usage(d[0], d[1])
		f.add(d[1]+" cpu "+name, now.percentSince(before[d[1]]))
		f.add(d[1]+" memory "+name, now.bytes/1e6)
	}
}

// shaped measures TCP at 1 Gbps, and checks that the probes were sent and answered.
func (f figures) shaped(r *rig, share float64) {
	// The shortest delay, so that the replies leave while the transfer runs.
	s := lab.Settings{ProbeRate: share * gigabitTags, Extra: map[string]string{"setup-server": `reply_delay = "100ms"`}}
	r.product(s, func() {
		f.measureUsage(r, fmt.Sprint(share), func() {
			r.shape(func() { f.add(fmt.Sprint("shaped ", share), r.send(tcpLoad).BitsPerSecond/1e6) })
		})
		r.try(func() error {
			time.Sleep(1300 * time.Millisecond)
			status, err := r.Status(r.ctx)
			if err != nil {
				return err
			}
			p := status.Routes[0].Provers[0]
			got := float64(protocol.Fragments*(p.Sent+p.Voided)) / float64(status.Stamped)
			if f.add(fmt.Sprint("share ", share), 100*got); got < 0.6*share || 100*p.Valid < 99*p.Sent {
				return fmt.Errorf("the run is void: %.2f%% of tags were secret, not %.0f%%, and %d of %d probes were answered", 100*got, 100*share, p.Valid, p.Sent)
			}
			return nil
		})
	})
}

func (f figures) forwardResults() (results []Result) {
	for _, share := range secretShares {
		name := fmt.Sprintf("TCP at 1 Gbps, %.0f%% of tags secret (%.1f%% measured)", 100*share, f[fmt.Sprint("share ", share)].median())
		results = append(results, compare(name, "Mbit/s", f[fmt.Sprint("shaped ", share)], "no XDP", f["shaped"]).atLeast(0.997))
	}
	results = append(results, compare("64-byte packets, unshaped", "kpps", f["unpadded small"], "empty programs", f["empty small"]).atLeast(0.95))
	results = append(results, f.roundTripResults()...)
	results = append(results,
		compare("TCP, unshaped", "Mbit/s", f["product tcp"], "no XDP", f["bare tcp"]),
		compare("TCP, unshaped, apart from XDP itself", "Mbit/s", f["product tcp"], "empty programs", f["empty tcp"]))
	for _, d := range daemons {
		for _, m := range [][2]string{{"cpu", "% of a core"}, {"memory", "MB"}} {
			results = append(results, compare(fmt.Sprintf("%s %s, 5%% at 1 Gbps", d[1], m[0]), m[1], f[d[1]+" "+m[0]+" 0.05"], "at 30 probes a second", f[d[1]+" "+m[0]+" calm"]))
		}
	}
	return results
}

package bench

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

// Scale measures the running daemons under many probes, flows and routes.
func Scale(ctx context.Context, o Options) ([]Result, error) {
	f := figures{}
	rounds := pick(o, 3, 1)
	err := withRig(ctx, "bench", pick(o, 8*time.Second, 3*time.Second), func(r *rig) {
		for round := 0; round < rounds && r.err == nil; round++ {
			o.say("round %d of %d", round+1, rounds)
			f.manyProbes(r)
			f.manyFlows(r)
			f.manyRoutes(r, 400)
			f.manyRoutes(r, 4000)
		}
	})
	if err != nil {
		return nil, err
	}
	return []Result{
		compare("probes answered and settled", "a second", f["probes"], "the goal", samples{50_000}).atLeast(1),
		compare("all allocations of both daemons", "a probe", f["allocations"], "one", samples{1}).atMost(0.1),
		compare("verifier cpu at that rate", "% of a core", f["verifier cpu probes"], "one core", samples{100}),
		compare("prover cpu at that rate", "% of a core", f["prover cpu probes"], "one core", samples{100}),
		compare("probes lost among 100000 flows", "%", f["lost"], "the limit", samples{1}).atMost(1),
		compare("the prover's own estimate of that", "%", f["estimate"], "the limit", samples{1}),
		compare("verifier cpu, 4000 routes", "% of a core", f["verifier cpu 4000"], "400 routes", f["verifier cpu 400"]).atMost(10),
		compare("verifier memory, 4000 routes", "MB", f["verifier memory 4000"], "400 routes", f["verifier memory 400"]).atMost(10),
	}, nil
}

func (r *rig) inject(flows int, pps float64) (p status.Prover) {
	r.try(func() error {
		s, err := Inject(r.ctx, r.Lab, Injection{Flows: flows, PacketsPerSecond: pps, Duration: r.duration})
		if err == nil {
			p = s.Routes[0].Provers[0]
		}
		return err
	})
	return p
}

// allocations counts those of verifier and prover together.
func (r *rig) allocations() (n float64) {
	for node, url := range map[string]string{"v": "http://" + status.DefaultAddress + "/metrics", "e": lab.ProverMetrics} {
		r.try(func() error {
			m, err := r.Metrics(r.ctx, node, url)
			n += m["go_memstats_mallocs_total"]
			return err
		})
	}
	return n
}

func (f figures) manyProbes(r *rig) {
	// A little above the goal, as the rate takes a moment to build up.
	r.product(InjectSettings(56_000), func() {
		before := map[string]usage{"verifier": r.usage("v", "verifier"), "prover": r.usage("e", "prover")}
		allocated := r.allocations()
		valid := float64(r.inject(1024, 2e6).Valid)
		f.add("probes", valid/r.duration.Seconds())
		f.add("allocations", (r.allocations()-allocated)/max(valid, 1))
		for _, d := range daemons[:2] {
			f.add(d[1]+" cpu probes", 100*float64(r.usage(d[0], d[1]).cpu-before[d[1]].cpu)/float64(r.duration))
		}
	})
}

func (f figures) manyFlows(r *rig) {
	r.product(InjectSettings(5000), func() {
		p := r.inject(100_000, 2e6)
		f.add("lost", 100*(1-float64(p.Valid)/float64(p.Sent+p.Voided)))
		r.try(func() error {
			m, err := r.Metrics(r.ctx, "e", lab.ProverMetrics)
			f.add("estimate", 500*m["routeproof_prover_collisions_total"]/m["routeproof_prover_packets_total"])
			return err
		})
	})
}

func (f figures) manyRoutes(r *rig, routes int) {
	var tables strings.Builder
	for i := range routes - 1 {
		fmt.Fprintf(&tables, "\n[[route]]\nprefix = \"%s/24\"\nas_path = [64497, %d]\nprobe_rate = 1\n", addrFrom(10<<24|uint32(i)<<8), 65536+i)
	}
	r.product(lab.Settings{Tables: tables.String()}, func() {
		f.measureUsage(r, fmt.Sprint(routes), func() { r.send(lightLoad) })
	})
}

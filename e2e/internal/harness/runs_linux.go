package harness

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/stats"
	"github.com/routeproof/routeproof/internal/testbed/distinguish"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// RunLength returns the median length of the next 200 runs that leave v for a host.
// Packets that nobody stamps look like one endless run, and fail the test.
func (l *Lab) RunLength(to netip.Addr) int {
	l.T.Helper()
	const runs = 200
	ctx, cancel := context.WithTimeout(l.T.Context(), FaultWithin)
	defer cancel()
	var trace distinguish.Trace
	Check(l.T, l.CaptureAll(ctx, "v", "e", func(p frame.Packet, at time.Duration) bool {
		if p.Key().Destination == to {
			trace.Add(p, at)
		}
		return len(trace.Runs) < runs
	}))
	if len(trace.Runs) < runs {
		l.T.Fatalf("only %d runs left for %s", len(trace.Runs), to)
	}
	slices.SortFunc(trace.Runs, func(a, b distinguish.Run) int { return a.Packets - b.Packets })
	return trace.Runs[runs/2].Packets
}

// AwaitRuns waits until the traffic to each host leaves in runs of several packets.
func (l *Lab) AwaitRuns(hosts ...netip.Addr) {
	l.T.Helper()
	for _, host := range hosts {
		Eventually(l.T, "runs to "+host.String(), func() bool { return l.RunLength(host) > 4 })
	}
}

// WantAnsweredSince wants a route ok, with 99% of its probes valid since an earlier status. A prover
// takes about one probe in 300 for part of another run, so it allows for chance at one in 10,000.
func (l *Lab) WantAnsweredSince(before, r status.Route) {
	l.T.Helper()
	var sent, valid, invalid uint64
	for i, p := range r.Provers {
		sent, valid, invalid = sent+p.Sent-before.Provers[i].Sent, valid+p.Valid-before.Provers[i].Valid, invalid+p.Invalid
	}
	l.T.Logf("%s: %d of %d probes were answered", r.Prefix, valid, sent)
	if r.State != status.OK || invalid > 0 || sent < 200 || stats.UpperBound(int(min(valid, sent)), int(sent), 1e-4) < 0.99 {
		l.T.Errorf("it is %s (%s): %+v", r.State, r.Reason, r.Provers)
	}
}

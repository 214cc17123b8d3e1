package replay

import (
	"maps"
	"time"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

type flowHistory struct {
	times     [protocol.Fragments]time.Duration // of the last packets, oldest first
	seen      int
	uncovered int // how many of the last packets are in no run yet
}

// coverage counts, exactly, the packets that a probe could ride on.
type coverage struct {
	flows          map[frame.Key]*flowHistory
	total, covered int
	swept          time.Duration
}

// addFragment covers the packets that lie in a run of six of one flow within the probe timeout.
func (c *coverage) addFragment(flow frame.Key, now time.Duration) {
	if now-c.swept > 10*protocol.ProbeTimeout {
		c.swept = now
		maps.DeleteFunc(c.flows, func(_ frame.Key, f *flowHistory) bool { return now-f.times[len(f.times)-1] > protocol.ProbeTimeout })
	}
	f := c.flows[flow]
	if f == nil {
		f = new(flowHistory)
		c.flows[flow] = f
	}
	copy(f.times[:], f.times[1:])
	f.times[len(f.times)-1] = now
	f.seen++
	f.uncovered = min(f.uncovered+1, protocol.Fragments)
	if f.seen >= protocol.Fragments && now-f.times[0] <= protocol.ProbeTimeout {
		c.covered, f.uncovered = c.covered+f.uncovered, 0
	}
}

func (c *coverage) share() float64 { return float64(c.covered) / float64(max(c.total, 1)) }

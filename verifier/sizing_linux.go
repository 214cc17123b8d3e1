package verifier

import (
	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/engine"
)

// routeTotal is the probes a second that a static route aims for.
func (c *Config) routeTotal(r engine.StaticRoute) (rate float64) {
	for _, asn := range r.Path {
		if c.portals[asn] != nil {
			rate += r.Rate
		}
	}
	return rate
}

// budget is the probes a second of all routes together. The false-alarm budget is spread over them.
func (c *Config) budget() (total float64) {
	if c.file.ProbeBudget > 0 {
		return c.file.ProbeBudget
	}
	for _, r := range c.routes {
		total += c.routeTotal(r)
	}
	if len(c.file.Feeds) > 0 {
		total += engine.FeedBudget
	}
	return max(total, minProbeRate)
}

// queues returns how many routes the kernel has room for, and each one's depth:
// half a second of the busiest route's probes, which is many refills' worth.
func (c *Config) queues() (routes, depth int) {
	const tickets = 1 << 21 // 50 MB
	const most = maxRoutes + 2*maxBusiest
	busiest := 3 * c.file.ProbeRate
	for _, r := range c.routes {
		busiest = max(busiest, c.routeTotal(r))
	}
	least := min(2*(len(c.routes)+len(c.file.Watch))+32, most)
	if len(c.file.Feeds) > 0 {
		least = most
	}
	depth = 128
	for float64(depth) < busiest/2 && 2*depth*least <= tickets {
		depth *= 2
	}
	return min(tickets/depth-1, most), depth
}

// ipv6Nodes is the room that the kernel needs for IPv6 prefixes.
func (c *Config) ipv6Nodes() int {
	if len(c.file.Feeds) > 0 && c.stampsIPv6() {
		return bpf.MaxIPv6Nodes
	}
	const most = 14 // for one prefix
	return min(1024+most*len(c.routes), bpf.MaxIPv6Nodes)
}

package verifier

import (
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

const (
	// noCarrier is the reason of an IPv6 route that nobody has turned on.
	noCarrier = "IPv6 has no ID field, and no other carrier is on for it; set carrier = \"flow-label\" or \"option\" once you know what they can break"
	// forgetMTUAfter is how long a reported MTU stands, as RFC 1191 advises.
	forgetMTUAfter = 10 * time.Minute
)

// ipv6Nodes is the room that the kernel needs for IPv6 prefixes.
func (c *Config) ipv6Nodes() int {
	if len(c.file.Feeds) > 0 && c.stampsIPv6() {
		return bpf.MaxIPv6Nodes
	}
	const most = 14 // for one prefix
	return min(1024+most*len(c.routes), bpf.MaxIPv6Nodes)
}

// setPlan tells the kernel how a route carries tags.
func (e *engine) setPlan(r *route) {
	e.stamper.SetPlan(r.id, bpf.Plan{Whole: r.carrier == protocol.CarrierOption, Paused: r.paused(), MTU: r.mtu, ClampMSS: r.clamp})
}

// testFor returns the test for a route's carrier. A whole tag cannot be reordered, and meets loss once.
func (e *engine) testFor(r *route) *verdict.Test {
	if r.carrier == protocol.CarrierOption {
		return e.wholeTest
	}
	return e.test
}

// followMTU notes what the path has reported, and in time tries the configured MTU again.
func (e *engine) followMTU(r *route) {
	switch learned := e.stamper.LearnedMTU(r.id); {
	case learned != 0 && learned != r.learnedMTU:
		r.learnedMTU, r.learnedAt = learned, e.now
		e.log.Warn("the path reports a lower MTU than path_mtu, so longer packets go untagged", "prefix", r.label(), "mtu", learned, "path_mtu", r.mtu)
	case learned != 0 && e.now-r.learnedAt > forgetMTUAfter:
		e.stamper.ForgetMTU(r.id)
		r.learnedMTU = 0
	}
}

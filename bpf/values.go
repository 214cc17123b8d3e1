package bpf

import (
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A RouteID names a set of destinations that share a probe queue and counters.
// Zero means not covered.
type RouteID uint16

// A Plan says how a route carries tags. The zero Plan is fragments: in the ID of
// IPv4, and in the flow label of IPv6.
type Plan struct {
	// Whole puts whole tags in an option. Set it before the route is assigned
	// prefixes, and keep it while it has any.
	Whole bool
	// Paused counts the packets and changes none. IPv4 fragments cannot be paused.
	Paused bool
	// Runs lets the packets of a burst share one fragment, so that offloads can merge and cut
	// them. Only for fragments, and only if all the route's provers follow runs.
	Runs bool
	// MTU is the length that an option may grow a packet to.
	MTU int
	// ClampMSS lowers the MSS that the far end offers, to make room for the option.
	ClampMSS bool
}

// Sent describes a probe whose last fragment has been stamped, and the packet that bore it.
type Sent struct {
	Token               uint64 // as given to Enqueue
	Time                time.Duration
	Flow                uint64 // a hash that is the same for all probes on one flow
	Source, Destination netip.Addr
	Route               RouteID
	Length              uint16 // without whole tags
	Own                 bool   // the router's own packet, seen after NAT
	// Extra is how many more probes its flow would have started meanwhile, but for its runs.
	Extra uint8
}

// A Departure is a probe whose packets all left by one uplink, for one neighbour.
type Departure struct {
	Token     uint64
	Interface string
	MAC       [6]byte    // the neighbour's; zero on a link without Ethernet headers
	Source    netip.Addr // after this router's NAT
	Protocol  uint8
	Port      uint16 // the destination's, or zero
	// These two are of its last packet, as in protocol.Detail and protocol.Content.
	TTL     uint8
	Payload protocol.Payload
	// Runs has the size of the run of the packet that started the probe, if that is known. The other is zero.
	Runs protocol.RunSizes
	// If the last packet was merged, it stood for so many Segments, and the first has this Length.
	Segments, Length uint16
}

// RouteCounters are totals for one RouteID since loading.
type RouteCounters struct {
	// Packets estimates the packets to the route, from a random sample.
	Packets uint64
	// Fit estimates how many of them could carry a fragment.
	Fit uint64
	// Drawn counts the packets chosen to start a probe. Of those, Started did and
	// Starved found no ticket. The rest found a probe running in their flow's slot.
	Drawn, Started, Starved uint64
	// Finished counts the probes whose last fragment left in time.
	Finished uint64
	// Extra and ExtraFinished sum Sent.Extra, over the probes that started and those that finished.
	Extra, ExtraFinished uint64
}

// StampCounters are totals since loading.
type StampCounters struct {
	Stamped    uint64 // packets given an ID, a flow label or an option; a merged one counts as its segments
	Heads      uint64 // those of them that are not inside a run
	Merged     uint64 // packets left alone at TC, because each stands for several and cannot be a run
	NoRoom     uint64 // packets that an option did not fit in
	Clamped    uint64 // SYNs whose MSS was lowered
	LostEvents uint64 // finished probes that the full ring could not report
}

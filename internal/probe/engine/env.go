package engine

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Stamper is the program that puts tags on packets. The methods are those of bpf.Stamper.
type Stamper interface {
	// Which destinations are on which route, and how that carries tags.
	Assign(netip.Prefix, bpf.RouteID) error
	SetPlan(bpf.RouteID, bpf.Plan)
	LearnedMTU(bpf.RouteID) int
	ForgetMTU(bpf.RouteID)

	// How often a route's packets start probes.
	SetProbability(bpf.RouteID, float64)
	RouteCounters(bpf.RouteID) bpf.RouteCounters

	// The tags that wait for a packet, and those that have been stamped.
	Enqueue(route bpf.RouteID, fragments [protocol.Fragments]uint16, token uint64) bool
	Queued(bpf.RouteID) int
	Flush(bpf.RouteID)
	Drain(func(bpf.Sent)) error

	// Where they left this router.
	DrainDepartures(func(bpf.Departure)) error
	Await(to netip.Addr, fragments [protocol.Fragments]uint16, whole bool, token uint64)
}

// An Inbox is where replies arrive.
type Inbox interface {
	// Drain passes on the datagrams that wait, in at least one batch, which may be
	// empty. A datagram of the wrong size is nil.
	Drain(func([]*protocol.Reply) error) error
	// Overflow counts the datagrams that were dropped for want of room since the last call, which follows a Drain.
	Overflow() (int, error)
}

// CoverSize is the IP length of a packet of cover traffic.
const CoverSize = 64

// A Flow is one flow of cover traffic.
type Flow struct {
	From netip.AddrPort
	To   netip.Addr
}

// A Sender sends cover traffic: packets of our own, whose tags it writes itself.
type Sender interface {
	// Source returns the address that packets to a destination come from.
	Source(to netip.Addr) (netip.Addr, error)
	// SendProbe sends a tag as a carrier would on users' packets that come back to back.
	SendProbe(Flow, protocol.Carrier, protocol.Tag) error
	// SendFragments sends a packet for each.
	SendFragments(Flow, ...uint16) error
}

// Links is the state of this router's links at one time. It is never written to again.
type Links struct {
	At time.Duration
	// Dropping has the uplinks that have dropped packets since the last state, or held them too long.
	Dropping map[string]Drops
	// ReturnUplink is the link that the return address is on, unless that is an inside one or
	// the loopback. ReturnDown is set while its link is down, or the address is gone.
	ReturnUplink string
	ReturnDown   bool
}

// Drops are an uplink's: as a share of all its packets, as a share of those of its worst traffic class, and in packets a second.
// MeanLength is that of the packets that it counts as sent.
type Drops struct{ Share, ClassShare, PerSecond, MeanLength float64 }

// Env is all that an engine meets.
type Env struct {
	Stamper Stamper
	// Routes is how many the stamper has room for, and Depth the tickets that each one's queue holds.
	Routes, Depth int
	Inbox         Inbox
	Sender        Sender
	// Links returns the latest state, which should be at most a second old.
	Links func() *Links
	// Ties are those of the last run's last Report.
	Ties Ties
	// Table is filled by the caller, between its calls to the engine.
	Table *routing.Table
	// Random must be unpredictable to other networks.
	Random *rand.Rand
	Log    *slog.Logger
}

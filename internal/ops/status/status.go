// Package status is the document that a verifier serves about itself, and the
// ways to fetch and print it. Scripts rely on its JSON names.
package status

import (
	"net/netip"
	"slices"
	"time"
)

// Path is where a verifier serves its status.
const Path = "/v1/status"

// HistoryPath, followed by a route's ID, is where it serves that route's Samples.
const HistoryPath = "/v1/history/"

// DefaultAddress is where it listens unless configured otherwise.
const DefaultAddress = "127.0.0.1:8479"

// A State is the verdict on a route, or on one prover of it.
type State string

// The states.
const (
	OK         State = "ok"         // enough recent probes, and no test rejects
	Faulty     State = "faulty"     // a test rejects, or authentic invalid replies arrived
	Warming    State = "warming"    // too few probes so far
	Idle       State = "idle"       // too little traffic to probe
	Unheard    State = "unheard"    // a prover has never answered
	Unverified State = "unverified" // no prover, or no usable secrets
)

// Alerting reports the states that an operator is paged for.
func (s State) Alerting() bool { return s == Faulty || s == Unheard }

// Rank orders states, worst first.
func (s State) Rank() int { return slices.Index(States, s) }

// States lists them all, worst first.
var States = []State{Faulty, Unheard, Unverified, Warming, Idle, OK}

// A Fault is the kind of an alerting state.
type Fault string

// The faults.
const (
	Loss              Fault = "loss"               // traffic is lost or diverted
	LosesPackets      Fault = "packet_loss"        // flows get through, and each loses some packets
	Intermittent      Fault = "intermittent"       // short faults add up to more than is forgiven
	WrongPredecessor  Fault = "wrong_predecessor"  // it arrives from an AS that is not on the path
	WrongRoute        Fault = "wrong_route"        // tags arrive on other traffic
	WrongLength       Fault = "wrong_length"       // tags arrive on packets of another length
	WrongPacket       Fault = "wrong_packet"       // tags arrive on other packets, or on another carrier
	Doomed            Fault = "doomed"             // packets arrive without TTL for the way ahead, or damaged
	SilentProver      Fault = "silent_prover"      // a prover is down, or its replies are lost
	UnreachableProver Fault = "unreachable_prover" // a prover and its portal vanished together
	NeverHeard        Fault = "never_heard"        // a prover has not answered once
)

// Status is the whole document.
type Status struct {
	Version int       `json:"version"`
	ASN     uint32    `json:"asn"`
	Started time.Time `json:"started"`
	Routes  []Route   `json:"routes"`
	// Alpha is the chance of a false alarm that each probe may add.
	Alpha float64 `json:"alpha"`
	// Stamped counts the packets that were given an ID.
	Stamped uint64 `json:"stamped"`
	// FakeReplies counts datagrams that were not an authentic, timely reply.
	FakeReplies uint64 `json:"fake_replies"`
	// Voided counts the probes left out of the tests, by cause.
	Voided map[string]uint64 `json:"voided"`
	// Prefixes counts those known from feeds, kernel and configuration.
	// VerifiedPrefixes counts those with a prover on their path.
	Prefixes         int `json:"prefixes"`
	VerifiedPrefixes int `json:"verified_prefixes"`
	// Backlog counts the prefixes whose change has not yet taken effect.
	Backlog int    `json:"backlog"`
	Feeds   []Feed `json:"feeds"`
	// Portals are those of the configuration, and how long their secrets last.
	Portals []Portal `json:"portals"`
	// Interfaces are those of the configuration, and how the programs are attached to them.
	Interfaces []Interface `json:"interfaces"`
	// Recorders are those of the configuration.
	Recorders []Recorder `json:"recorders,omitempty"`
	// Alerts are those that fire now, and AlertHistory the last notices, newest first.
	Alerts       []Alert `json:"alerts"`
	AlertHistory []Alert `json:"alert_history"`
}

// Feed is the health of one source of routes.
type Feed struct {
	Name    string    `json:"name"`
	Type    string    `json:"type"`
	Up      bool      `json:"up"`
	Since   time.Time `json:"since"`
	Problem string    `json:"problem,omitempty"`
	Routes  int       `json:"routes"`
}

// Interface is one place where the verifier's programs run, or should.
type Interface struct {
	Name string `json:"name"`
	// Traffic is "forwarded", "own", "leaving" or "returning".
	Traffic string `json:"traffic"`
	Mode    string `json:"mode,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// A Scope says which prefixes share a route's statistics.
type Scope string

// The scopes.
const (
	Static  Scope = "static"  // a [[route]] of the configuration
	Watched Scope = "watched" // a prefix of the watch list
	Busy    Scope = "busy"    // one of the busiest prefixes
	Segment Scope = "segment" // all others whose paths agree up to their last prover
)

// A Sample is a route's response rates at one time, in the order of its provers.
type Sample struct {
	Time  time.Time `json:"time"`
	Rates []float32 `json:"rates"` // negative where there were no probes
}

// Route is the verdict on one prefix, or on several that share a path.
type Route struct {
	// ID stays the same across restarts, for the same prefix or segment and path.
	ID    string `json:"id"`
	Scope Scope  `json:"scope"`
	// Prefix is, for a segment, the first of Examples.
	Prefix   netip.Prefix `json:"prefix"`
	Prefixes int          `json:"prefixes"`
	// Examples are a few of the prefixes. Those that lost probes most recently come first.
	Examples []netip.Prefix `json:"examples"`
	ASPath   []uint32       `json:"as_path"`
	State    State          `json:"state"`
	Since    time.Time      `json:"since"`
	Fault    Fault          `json:"fault,omitempty"`
	// Prover is the one whose replies show the fault.
	Prover   uint32   `json:"prover,omitempty"`
	Reason   string   `json:"reason"`
	Advice   string   `json:"advice,omitempty"`
	Suspects []uint32 `json:"suspects"`
	Affected *Share   `json:"affected,omitempty"`
	// Confined names the hosts, ports or sizes that a loss is confined to, if any.
	Confined string `json:"confined_to,omitempty"`
	// ArrivesFrom is the AS that a wrong predecessor is, if the prover says.
	ArrivesFrom uint32 `json:"arrives_from,omitempty"`
	// Warning says what has got worse on a route that has no fault.
	Warning string `json:"warning,omitempty"`
	// NextHop is the neighbour that the route's probes last left for.
	NextHop string `json:"next_hop,omitempty"`
	// Carrier is where the route's tags ride: "id", "flow-label", "option", or
	// "none" for IPv6 with no carrier turned on.
	Carrier string `json:"carrier"`
	// Runs is set while the packets of a burst share one fragment, so that offloads can merge and cut them.
	Runs bool `json:"runs"`
	// PathMTU is the size that an option may grow a packet to.
	PathMTU int `json:"path_mtu,omitempty"`
	// Coverage estimates the share of packets that probes can ride on.
	Coverage float64 `json:"coverage"`
	// CoverTraffic is set while the probes ride on the verifier's own packets,
	// which finds faults but not an adversary.
	CoverTraffic bool     `json:"cover_traffic"`
	Provers      []Prover `json:"provers"`
	// Promise is there if the verifier has a recorder.
	Promise *Promise `json:"promise,omitempty"`
	// History is served apart, at HistoryPath.
	History []Sample `json:"-"`
}

// A Share is an estimated share of probes, or for packet loss of packets, with its 95% interval.
type Share struct {
	Estimate float64 `json:"estimate"`
	Low      float64 `json:"low"`
	High     float64 `json:"high"`
}

// Prover is the verdict on one hop. Sent counts probes whose deadline has
// passed. Sent, Valid, Invalid and Voided are totals since start.
type Prover struct {
	ASN         uint32 `json:"asn"`
	Predecessor uint32 `json:"predecessor"`
	State       State  `json:"state"`
	Reason      string `json:"reason,omitempty"`
	// Protocol is the oldest version among its recent replies, and zero before the first.
	Protocol int `json:"protocol,omitempty"`
	// Runs is set if its portal has said that its routers follow runs.
	Runs    bool   `json:"runs"`
	Sent    uint64 `json:"sent"`
	Valid   uint64 `json:"valid"`
	Invalid uint64 `json:"invalid"`
	Voided  uint64 `json:"voided"`
	// ResponseRate is the valid share of the last RecentProbes probes.
	ResponseRate float64 `json:"response_rate"`
	RecentProbes int     `json:"recent_probes"`
	// ExpectedRate is the least response rate of a healthy path.
	ExpectedRate float64 `json:"expected_rate"`
	// Threshold is the response rate at which the recent probes alone mean faulty.
	Threshold float64 `json:"threshold"`
	// Secrets counts the unused secrets held for this prover and predecessor.
	Secrets uint64 `json:"secrets"`
}

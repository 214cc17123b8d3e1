// Package portal is the HTTP API of a setup server, and its client.
package portal

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/protocol"
)

// The routes. Verifiers may use the first two, and provers the third.
const (
	StatusPath = "/v1/status"
	GrantsPath = "/v1/grants"
	FeedPath   = "/v1/feed"
)

// Limits on Terms.
const (
	MinReplyDelay = 100 * time.Millisecond
	MaxReplyDelay = 10 * time.Second
	MinSampling   = 0.01
)

// FeedWait is how long the portal holds a feed request that has nothing to fetch.
const FeedWait = time.Second

// Terms are how an AS's provers answer.
type Terms struct {
	ASN uint32 `json:"asn"`
	// Sampling is the share of flows that they follow.
	Sampling float64 `json:"sampling"`
	// ReplyDelayMS is the longest that they hold a reply.
	ReplyDelayMS int64 `json:"reply_delay_ms"`
}

// ReplyDelay is ReplyDelayMS as a duration.
func (t Terms) ReplyDelay() time.Duration { return time.Duration(t.ReplyDelayMS) * time.Millisecond }

// Validate checks terms that should be those of asn.
func (t Terms) Validate(asn uint32) error {
	switch {
	case t.ASN != asn:
		return fmt.Errorf("the portal belongs to AS%d, not AS%d; correct asn or the portal's URL", t.ASN, asn)
	case !(t.Sampling >= MinSampling && t.Sampling <= 1), t.ReplyDelayMS < MinReplyDelay.Milliseconds(), t.ReplyDelayMS > MaxReplyDelay.Milliseconds():
		return fmt.Errorf("the portal's sampling (%v) or reply delay (%d ms) is outside the protocol's limits; tell its operator", t.Sampling, t.ReplyDelayMS)
	}
	return nil
}

// A Cause is why a prover may have missed probes.
type Cause string

// The causes.
const (
	Starting     Cause = "starting"      // it had not yet installed its grants
	RingOverflow Cause = "ring_overflow" // the kernel had more hits than the daemon took
	Collisions   Cause = "collisions"    // flows pushed each other out of the window table
	Overload     Cause = "overload"      // replies were shed, or left late
)

// Causes lists them all.
var Causes = [...]Cause{Starting, RingOverflow, Collisions, Overload}

// An Outage is a time in which a prover lost probes by its own fault. It is given
// as ages, so that clocks need not agree.
type Outage struct {
	// Serial grows with each report. Only the portal sets it.
	Serial    int64 `json:"serial,omitempty"`
	FromMSAgo int64 `json:"from_ms_ago"`
	ToMSAgo   int64 `json:"to_ms_ago"`
	Cause     Cause `json:"cause"`
}

// Status answers GET StatusPath.
type Status struct {
	Terms
	Generation    uint64   `json:"generation"`
	ProversOnline int      `json:"provers_online"`
	Outages       []Outage `json:"outages"`
	// Grants are the caller's own, unexpired ones.
	Grants []GrantState `json:"grants"`
}

// A GrantState says whether a grant can be used yet.
type GrantState struct {
	ID        protocol.GrantID `json:"id"`
	Installed bool             `json:"installed"`
}

// A GrantRequest is the body of POST GrantsPath, which answers with a protocol.Grant.
type GrantRequest struct {
	Predecessor  uint32       `json:"predecessor"`
	Count        uint32       `json:"count"`
	ReturnPrefix netip.Prefix `json:"return_prefix"`
}

// A FeedRequest is the body of POST FeedPath. It is also the prover's heartbeat.
type FeedRequest struct {
	// Epoch names the database that the two cursors count in.
	Epoch     string   `json:"epoch"`
	Received  int64    `json:"received"`
	Installed int64    `json:"installed"`
	Neighbors []uint32 `json:"neighbors"`
	Outages   []Outage `json:"outages"`
}

// Feed answers a FeedRequest with the grants after its Received.
type Feed struct {
	Terms
	Epoch     string           `json:"epoch"`
	Cursor    int64            `json:"cursor"`
	More      bool             `json:"more"`
	SampleKey protocol.Key     `json:"sample_key"`
	Grants    []protocol.Grant `json:"grants"`
}

// A Refusal is the body of every other answer.
type Refusal struct {
	Error string `json:"error"`
}

// Package portal is the HTTP API of a setup server, and its client.
package portal

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// The routes, which setup-server/openapi.yaml describes.
const (
	InfoPath    = "/v1/info"         // anyone
	SpecPath    = "/v1/openapi.yaml" // anyone
	EnrollPath  = "/v1/enroll"       // the bearer of a token
	AccountPath = "/v1/account"      // any account
	RenewPath   = "/v1/renew"        // any enrolled account
	StatusPath  = "/v1/status"       // verifiers
	WatchPath   = "/v1/watch"        // verifiers
	GrantsPath  = "/v1/grants"       // verifiers
	FeedPath    = "/v1/feed"         // provers
)

// PinnedProtocol is offered in ALPN by a client that has pinned the portal's
// authority. It then gets that authority's certificate, not the operator's own.
const PinnedProtocol = "routeproof-pinned"

// Limits on Terms.
const (
	MinReplyDelay = 100 * time.Millisecond
	MaxReplyDelay = 10 * time.Second
	MinSampling   = 0.01
)

// DefaultReplyDelay is that of a portal whose operator has not chosen one.
const DefaultReplyDelay = 2500 * time.Millisecond

// FeedWait is how long the portal holds a feed request that has nothing to fetch.
const FeedWait = time.Second

// WatchWait is how long it holds a watch request while nothing changes.
const WatchWait = 12 * time.Second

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

// Info answers GET InfoPath. A portal from before that route leaves the times zero in Status.
type Info struct {
	Terms
	// Time is the portal's clock.
	Time       time.Time `json:"time"`
	Generation uint64    `json:"generation"`
	// Expires is when a grant issued now expires, and NextExpires when one of the next generation does.
	Expires     time.Time `json:"expires"`
	NextExpires time.Time `json:"next_expires"`
}

// Status answers GET StatusPath.
type Status struct {
	Info
	ProversOnline int      `json:"provers_online"`
	Outages       []Outage `json:"outages"`
	// Unwatched are the predecessors of the caller's grants that face a border
	// router which is offline or lacks grants. Their probes may go unanswered.
	Unwatched []uint32 `json:"unwatched"`
	// Grants are the caller's own, unexpired ones.
	Grants []GrantState `json:"grants"`
	// Stopping is set by a portal that is shutting down, and has no replica to take its place.
	Stopping bool `json:"stopping,omitempty"`
	// Watchable is set by a portal that serves WatchPath.
	Watchable bool `json:"watchable,omitempty"`
	// Runs is set if all the routers that call follow runs. It means nothing while none is online.
	Runs bool `json:"runs,omitempty"`
}

// Health is the part of a Status that cannot wait for the next poll. POST WatchPath
// takes what the verifier believes, and answers as soon as that is no longer so.
type Health struct {
	Online    bool     `json:"online"`
	Unwatched []uint32 `json:"unwatched,omitempty"` // in ascending order
	Stopping  bool     `json:"stopping"`
}

// Equal reports whether both say the same.
func (h Health) Equal(other Health) bool {
	return h.Online == other.Online && h.Stopping == other.Stopping && slices.Equal(h.Unwatched, other.Unwatched)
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
	// Next asks for a grant of the next generation, which can be used at once.
	Next bool `json:"next,omitempty"`
}

// A FeedRequest is the body of POST FeedPath. It is also the prover's heartbeat.
type FeedRequest struct {
	// Epoch names the database that the two cursors count in.
	Epoch     string   `json:"epoch"`
	Received  int64    `json:"received"`
	Installed int64    `json:"installed"`
	Neighbors []uint32 `json:"neighbors"`
	Outages   []Outage `json:"outages"`
	// BehindBorder is set by a prover that answers for any predecessor, and vouches for none.
	BehindBorder bool `json:"behind_border,omitempty"`
	// Runs is set by a prover that follows runs.
	Runs bool `json:"runs,omitempty"`
}

// Feed answers a FeedRequest with the grants after its Received.
type Feed struct {
	Terms
	Time      time.Time        `json:"time"`
	Epoch     string           `json:"epoch"`
	Cursor    int64            `json:"cursor"`
	More      bool             `json:"more"`
	SampleKey protocol.Key     `json:"sample_key"`
	Grants    []protocol.Grant `json:"grants"`
	// BehindBorder repeats the request's. A portal that leaves it out serves only the Neighbors.
	BehindBorder bool `json:"behind_border,omitempty"`
}

// An EnrollRequest is the body of POST EnrollPath, which answers with an Enrolment.
type EnrollRequest struct {
	Secret pki.Secret `json:"secret"`
	RenewRequest
}

// A RenewRequest is the body of POST RenewPath, which answers with an Enrolment.
type RenewRequest struct {
	// Request is a PKCS #10 request in PEM.
	Request string `json:"request"`
}

// An Enrolment is a client's new certificate.
type Enrolment struct {
	Account Account `json:"account"`
	// Chain is the certificate and then its authority's, in PEM.
	Chain string `json:"chain"`
}

// A Refusal is the body of every other answer.
type Refusal struct {
	Error string `json:"error"`
}

// Package pledge is what the recorder needs of a kind of promise: to commit to
// routes, to disclose, and to check a disclosure. The recorder does the rest.
package pledge

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Kind reads the files and the signed statements of one kind of promise.
// Everything that it returns must be safe for concurrent use.
type Kind interface {
	// Parse reads an elector's file. The same key and text must give the same
	// Promises for as long as a log is retained. Errors are of type config.Error.
	Parse(name string, text []byte, key *sign.Key) (Promises, error)
	OpenTerms(keys sign.Opener, s sign.Signed) (Terms, error)
	OpenCommitment(keys sign.Opener, s sign.Signed) (Commitment, error)
	// Compare returns evidence if two genuine commitments conflict, and otherwise nil.
	Compare(mine, theirs sign.Signed) *evidence.File
	// OpenChallenge may return errors.ErrUnsupported.
	OpenChallenge(keys sign.Opener, s sign.Signed) (Challenge, error)
}

// Scheme is what an elector's Promises and a neighbour's Terms both know.
type Scheme interface {
	Frame() classes.Frame
	// Policy is the digest by which commitments name the promises.
	Policy() sign.Digest
	// Producers are the neighbours that take part, in order, as far as they are known.
	Producers() []uint32
	// ReadsTags reports whether communities matter, and Reduce drops those that do not.
	ReadsTags() bool
	Reduce(r route.Route) route.Route
}

// Promises are the elector's side.
type Promises interface {
	Scheme
	// Consumer reports whether a neighbour is promised anything.
	Consumer(asn uint32) bool
	// Received returns a route with the communities that a consumer is told it had,
	// and ShowsTags whether that consumer is shown those of a producer's announcement.
	Received(consumer uint32, r route.Route) route.Route
	ShowsTags(consumer uint32) bool
	// Terms are deterministic, and exist for each of Producers.
	Terms(asn uint32) (sign.Signed, error)
	// Settle picks, for one prefix, routes that keep every promise: it moves each
	// pick to the front of its list. If there are none, it changes nothing and returns
	// ErrBroken. It may give up with ErrTangled. Search is a way to write it.
	Settle(p netip.Prefix, choices []Choice) error
	// Commit must give the same commitment for the same arguments. The state has a
	// session for each of Producers. Exports may have more communities than Reduce keeps.
	Commit(ctx context.Context, state vpref.State, at time.Time, seed mtt.Seed) (Round, error)
}

// A Round is a commitment, and what is needed to disclose.
type Round interface {
	Commitment() sign.Signed
	// Prove writes what a neighbour may see of some prefixes. For a session that was
	// Down it says only that.
	Prove(ctx context.Context, w io.Writer, neighbour uint32, within route.Range, quote Quoter) error
	// Answer meets a challenge that OpenChallenge has accepted.
	Answer(challenge sign.Signed, latest vpref.Latest, quote Quoter) (sign.Signed, error)
}

// A Quoter returns the producer's announcement of the input that a round counted,
// or nil if there is none.
type Quoter = func(producer uint32, p netip.Prefix, showTags bool) message.Excerpt

// Terms are a neighbour's side.
type Terms interface {
	Scheme
	Neighbour() uint32
	// Promised reports whether the neighbour has a promise about a prefix.
	Promised(p netip.Prefix) bool
	// Describe words the promise in a few lines.
	Describe() []string
	// Check reads what Prove wrote, and tells each of every finding. A breach is a
	// finding with Evidence. Where the proof departs from the view, the finding is an
	// InputMismatch or an ExportMismatch. Of the report, the recorder reads Prefixes
	// (0 means that nothing was checked), Down and Bytes.
	Check(ctx context.Context, keys sign.Opener, commitment sign.Signed, view vpref.View, proof io.Reader, within route.Range, each func(vpref.Finding)) (*vpref.Report, error)
	// Challenge may return errors.ErrUnsupported. A mismatch then stays an alarm.
	Challenge(key *sign.Key, commitment sign.Signed, p netip.Prefix, g vpref.Grounds) (sign.Signed, error)
}

// A Commitment is what the recorder reads of one.
type Commitment struct {
	Elector uint32
	Point   string
	Time    time.Time
	Policy  sign.Digest
	Signed  sign.Signed
}

// A Challenge is a neighbour's checked demand for the proof of one prefix.
type Challenge struct {
	Commitment Commitment
	Neighbour  uint32
	Prefix     netip.Prefix
	// Judge returns what an answer shows against the elector.
	Judge func(keys sign.Opener, answer sign.Signed) ([]vpref.Finding, error)
}

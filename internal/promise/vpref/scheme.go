// Package vpref is the protocol under SPIDeR and PVR. An elector commits to its routes,
// and proves to each neighbour only what that neighbour could predict. The neighbour
// compares the commitment with the others', checks the proof against its own record,
// and challenges the elector where the two differ. If a promise is broken, one of the
// neighbours ends up with evidence.
//
// What is committed to, and so what a promise can say, is left to a Scheme.
package vpref

import (
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Scheme is one way to state and prove promises. All that it returns must be safe for
// concurrent use, except an Auditor and a PartWriter.
type Scheme struct {
	// Name tags its terms and commitments in a log and on the wire.
	Name string
	// Parse reads an elector's file. The same key and text must give the same policy
	// for as long as a log is retained.
	Parse     func(name string, text []byte, key *sign.Key) (*Elector, error)
	OpenTerms func(keys sign.Opener, s sign.Signed) (*Terms, error)

	// A proof is FirstLine, and then signed parts in order, each after its length in 4 bytes.
	FirstLine                                 string
	PartDomain, ChallengeDomain, AnswerDomain string
	// StrictAnswers voids an answer with a message that does not check, even if the rest
	// of it shows a breach.
	StrictAnswers bool

	// These are the scheme's names for the findings that all schemes have.
	BadProof, Unwatched, FailedChallenge, Unbacked Kind
	Wording
}

// Wording is how a scheme's findings and errors read. Test vectors hold it fixed.
type Wording struct {
	// Proof is what a proof is called, also among the items of evidence, and Prove is the verb.
	Proof, Prove string
	// Committed is what a commitment fixes.
	Committed string
	// WrongFirstLine refuses another kind of stream. FirstLineApart does so without an
	// offset, and counts the first part from the end of that line.
	WrongFirstLine string
	FirstLineApart bool
	Route          func(route.Route) string
	// Imported and Exported word what a challenge's grounds, which may be nil, hold against the elector.
	Imported, Exported func(t *Terms, p netip.Prefix, grounds *message.Quote) string
}

// Frame is the part of a policy that every neighbour is told.
type Frame struct {
	Elector uint32
	// Point names the interconnection point that the policy is for, or is empty.
	Point string
	// Window is how long a change of route may take to show in a commitment.
	Window time.Duration
	// Scope holds the prefixes that commitments cover.
	Scope route.Prefixes
}

// AppendFrame encodes all of a frame but its elector, which signs it.
func AppendFrame(out []byte, f Frame) []byte {
	return wire.AppendList(wire.AppendUint(wire.AppendBlob(out, f.Point), uint64(f.Window.Milliseconds())), f.Scope, wire.AppendPrefix)
}

// A Policy is what an elector and a neighbour both know of the elector's promises.
type Policy struct {
	Scheme *Scheme
	Frame
	// Digest is how commitments name the promises.
	Digest sign.Digest
	// Producers are the neighbours that take part, in order, as far as they are known.
	Producers []uint32
	// ReadsTags says whether communities matter, and Reduce drops those that do not.
	ReadsTags bool
	Reduce    func(route.Route) route.Route
}

// TakesPart reports whether a network is one of the Producers.
func (p *Policy) TakesPart(asn uint32) bool {
	_, found := slices.BinarySearch(p.Producers, asn)
	return found
}

// SameTags reports whether two routes agree in the communities that matter.
func (p *Policy) SameTags(a, b route.Route) bool { return p.Reduce(a).Tags() == p.Reduce(b).Tags() }

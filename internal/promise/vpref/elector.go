package vpref

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// A Session is what passes between the elector and one neighbour.
type Session struct {
	// Inputs are the neighbour's routes, before any filter. Those outside the scope,
	// or for which route.IsInput is false, are ignored.
	Inputs route.Table
	// Exports are the routes that the neighbour is given, each as the elector received
	// it (message.Message.Source).
	Exports route.Table
	// Down says that BGP is down between the two. The tables are then ignored, and
	// the neighbour's proof says so.
	Down bool
}

// State is an elector's sessions, by neighbour. Inputs count whether or not their
// neighbour is one of the policy's producers.
type State map[uint32]Session

// An Elector is a policy that its network stands behind. It commits and proves.
type Elector struct {
	Policy
	Key *sign.Key
	// Options tune labelling.
	Options mtt.Options
	Promises
}

// Promises are the part of an elector that only its scheme can read.
type Promises interface {
	// Consumer reports whether a neighbour is promised anything.
	Consumer(asn uint32) bool
	// Received returns a route with the communities that a consumer is told it had,
	// and Shows what that consumer is shown of a producer's announcement.
	Received(consumer uint32, r route.Route) route.Route
	Shows(consumer uint32) message.Show
	// TermsOf is deterministic, and fails for a network that takes no part.
	TermsOf(asn uint32) (*Terms, error)
	// Settle picks, for one prefix, routes that keep every promise: it moves each
	// pick to the front of its list. If there are none, it changes nothing and returns
	// ErrBroken. It may give up with ErrTangled. Search is a way to write it.
	Settle(p netip.Prefix, choices []Choice) error
	// Label must give the same tree for the same arguments. header is all else that the
	// commitment signs, and goes into the tree's randomness.
	Label(ctx context.Context, state State, seed mtt.Seed, header []byte, o mtt.Options) (Tree, error)
}

// A Tree is what a commitment's root is the root of.
type Tree interface {
	Root() mtt.Label
	// Writer opens the tree to a neighbour. quote may be nil if the terms need no quotes.
	Writer(neighbour uint32, quote Quoter) (PartWriter, error)
}

// A Quoter returns the producer's announcement of the input that a round counted,
// or nil if there is none.
type Quoter func(producer uint32, p netip.Prefix, show message.Show) message.Excerpt

// A Round is a commitment and what is needed to prove things about it. It is safe
// for concurrent use.
type Round struct {
	*Commitment
	By    *Elector
	State State
	Tree  Tree
}

// Commit labels the tree and signs its root. The same arguments give the same
// commitment. The round keeps the state's tables, which must not change.
func (e *Elector) Commit(ctx context.Context, state State, at time.Time, seed mtt.Seed) (*Round, error) {
	c := &Commitment{Elector: e.Elector, Point: e.Point, Time: at.UTC().Truncate(time.Millisecond), Policy: e.Digest}
	tree, err := e.Label(ctx, state, seed, c.context(), e.Options)
	if err != nil {
		return nil, err
	}
	c.Root = tree.Root()
	c.Signed = e.Key.Sign(commitmentDomain, append(c.context(), c.Root[:]...))
	return &Round{c, e, state, tree}, nil
}

// ErrRebuild means that a state and seed are not those of a commitment.
var ErrRebuild = errors.New("the routes, the seed and the promises do not give the commitment that was signed")

// Rebuild is Commit for a commitment that was made before. It fails rather than let
// the elector sign proofs of another tree, which would be evidence against it.
func (e *Elector) Rebuild(ctx context.Context, state State, c *Commitment, seed mtt.Seed) (*Round, error) {
	r, err := e.Commit(ctx, state, c.Time, seed)
	if err != nil {
		return nil, err
	}
	if r.Signed.Digest() != c.Signed.Digest() {
		return nil, ErrRebuild
	}
	r.Commitment = c
	return r, nil
}

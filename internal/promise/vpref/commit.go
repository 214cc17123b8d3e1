package vpref

import (
	"context"
	"errors"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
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

// An Elector commits and proves.
type Elector struct {
	Key    *sign.Key
	Policy *classes.Sealed
	// Options tune labelling.
	Options mtt.Options
}

// A Round is a commitment and what is needed to prove things about it. It is safe
// for concurrent use.
type Round struct {
	*Commitment
	key    *sign.Key
	policy *classes.Sealed
	state  State
	tree   *mtt.Tree
}

// Prefixes is how many the tree holds.
func (r *Round) Prefixes() int { return r.tree.Len() }

// Commit labels the tree and signs its root. The same arguments give the same
// commitment. The round keeps the state's tables, which must not change.
func (e Elector) Commit(ctx context.Context, state State, at time.Time, seed mtt.Seed) (*Round, error) {
	c := &Commitment{Elector: e.Policy.Elector, Point: e.Policy.Point, Time: at.UTC().Truncate(time.Millisecond), Policy: e.Policy.Digest}
	rows, err := rowsOf(e.Policy.Policy, state, e.Options.Workers)
	if err != nil {
		return nil, err
	}
	tree, err := mtt.Build(ctx, rows, mtt.NewRandom(seed, c.context()), e.Options)
	if err != nil {
		return nil, err
	}
	c.Root = tree.Root()
	c.Signed = e.Key.Sign(commitmentDomain, append(c.context(), c.Root[:]...))
	return &Round{c, e.Key, e.Policy, state, tree}, nil
}

// ErrRebuild means that a state and seed are not those of a commitment.
var ErrRebuild = errors.New("the routes, the seed and the promises do not give the commitment that was signed")

// Rebuild is Commit for a commitment that was made before. It fails rather than let
// the elector sign proofs of another tree, which would be evidence against it.
func (e Elector) Rebuild(ctx context.Context, state State, c *Commitment, seed mtt.Seed) (*Round, error) {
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

package disclose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Round is a commitment and what is needed to disclose parts of it. It is safe
// for concurrent use.
type Round struct {
	*vpref.Commitment
	elector *Elector
	state   vpref.State
	// top has the root of each column, at its vertex's ID.
	top     *mtt.Trie
	columns map[int]*column
}

// A column is one vertex's content over all prefixes: an operator's bits, or a
// variable's routes. A vertex that nobody could be shown has none.
type column struct {
	vertex int
	trie   *mtt.Trie
	rows   *mtt.Rows
	bits   *mtt.Tree
	routes []route.Route
	random mtt.Random
}

// Commit evaluates the graph and signs the root. The same arguments give the same
// commitment. The round keeps the state's tables, which must not change.
func (e *Elector) Commit(ctx context.Context, state vpref.State, at time.Time, seed mtt.Seed) (*Round, error) {
	columns, prefixes, err := e.evaluate(ctx, state)
	if err != nil {
		return nil, err
	}
	return e.commit(ctx, state, columns, prefixes, at, seed)
}

func (e *Elector) commit(ctx context.Context, state vpref.State, columns []*column, prefixes []netip.Prefix, at time.Time, seed mtt.Seed) (r *Round, err error) {
	r = &Round{elector: e, state: state, columns: map[int]*column{}}
	r.Commitment, err = vpref.SignCommitment(e.key, e.Policy.Point, at, e.Digest, func(context []byte) (root mtt.Label, err error) {
		keys := make([]netip.Prefix, len(columns))
		for i, c := range columns {
			keys[i], r.columns[c.vertex] = vertexKey(e.ids[c.vertex]), c
			c.random = mtt.NewRandom(seed, wire.AppendUint(slices.Clip(context), e.ids[c.vertex]))
			if err := c.label(ctx, prefixes, e.Options); err != nil {
				return root, err
			}
		}
		roots := func(first int, out []mtt.Label) {
			for i := range out {
				out[i] = columns[first+i].trie.Root()
			}
		}
		if r.top, err = mtt.NewTrie(ctx, keys, mtt.NewRandom(seed, context), func() mtt.Leaves { return roots }, mtt.Options{Workers: 1}); err != nil {
			return root, err
		}
		return r.top.Root(), nil
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// newColumns lists the columns in the order of their IDs.
func (e *Elector) newColumns(size int) (columns []*column) {
	shown := map[int]bool{}
	for _, m := range e.members {
		for _, v := range committed(m.view) {
			shown[m.origin[v]] = true
		}
	}
	for v := range shown {
		c := &column{vertex: v}
		if width := e.Policy.Plan.Width(v); width > 0 {
			c.rows = mtt.NewRows(width, size)
		} else {
			c.routes = make([]route.Route, 0, size)
		}
		columns = append(columns, c)
	}
	slices.SortFunc(columns, func(a, b *column) int { return cmp.Compare(e.ids[a.vertex], e.ids[b.vertex]) })
	return columns
}

// evaluate fills the columns, for every prefix in scope that has a route or is watched.
func (e *Elector) evaluate(ctx context.Context, state vpref.State) (columns []*column, prefixes []netip.Prefix, err error) {
	networks := slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Clone(e.Policy.Neighbours), maps.Keys(state)))))
	var tables []route.Table
	size := 0
	for _, asn := range networks {
		s := state[asn]
		if s.Down {
			s = vpref.Session{}
		}
		if err := errors.Join(s.Inputs.Validate(), s.Exports.Validate()); err != nil {
			return nil, nil, fmt.Errorf("the routes of AS%d: %w", asn, err)
		}
		tables, size = append(tables, s.Inputs, s.Exports), max(size, len(s.Inputs))
	}
	for _, list := range e.Policy.Watch {
		watched := make(route.Table, len(list))
		for i, p := range list {
			watched[i].Prefix = p
		}
		tables = append(tables, watched)
	}
	columns = e.newColumns(size)
	ev, keep := e.newEvaluator(networks), slices.ContainsFunc(columns, func(c *column) bool { return c.rows == nil })
	done := ctx.Done()
	for p, routes := range merged(tables...) {
		if !e.Policy.Scope.Contains(p) {
			continue
		}
		select {
		case <-done:
			return nil, nil, ctx.Err()
		default:
		}
		if ev.run(p, routes); keep {
			prefixes = append(prefixes, p)
		}
		for _, c := range columns {
			if c.rows != nil {
				c.rows.Add(p, mtt.Set{ev.plan.Bits(c.vertex, &ev.row)})
			} else {
				c.routes = append(c.routes, ev.row.Values[c.vertex])
			}
		}
	}
	return columns, prefixes, nil
}

func (c *column) label(ctx context.Context, prefixes []netip.Prefix, o mtt.Options) (err error) {
	if c.rows != nil {
		if c.bits, err = mtt.Build(ctx, c.rows, c.random, o); err == nil {
			c.trie = &c.bits.Trie
		}
		return err
	}
	leaves := func(first int, out []mtt.Label) {
		salts := make([]byte, len(out)*saltSize)
		c.random.Salts(salts, uint64(first))
		for i := range out {
			out[i] = routeLabel(prefixes[first+i], salts[i*saltSize:][:saltSize], c.routes[first+i])
		}
	}
	c.trie, err = mtt.NewTrie(ctx, prefixes, c.random, func() mtt.Leaves { return leaves }, o)
	return err
}

// routeLabel commits to a route's path, however its segments are cut. Readers are
// shown different communities, and the producer's signature vouches for those.
func routeLabel(p netip.Prefix, salt []byte, r route.Route) mtt.Label {
	var buffer [128]byte
	return sign.Hash("pvr route", salt, r.Path().AppendText(wire.AppendBool(wire.AppendPrefix(buffer[:0], p), r != route.Null)))
}

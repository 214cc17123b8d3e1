package disclose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A tree is what a commitment covers.
type tree struct {
	elector *Elector
	// top has the root of each column, at its vertex's ID.
	top     *mtt.Trie
	columns map[int]*column
}

func (t *tree) Root() mtt.Label { return t.top.Root() }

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

// Label evaluates the graph for every prefix.
func (e *Elector) Label(ctx context.Context, state vpref.State, seed mtt.Seed, header []byte, o mtt.Options) (vpref.Tree, error) {
	columns, prefixes, err := e.evaluate(ctx, state)
	if err != nil {
		return nil, err
	}
	return e.label(ctx, columns, prefixes, seed, header, o)
}

func (e *Elector) label(ctx context.Context, columns []*column, prefixes []netip.Prefix, seed mtt.Seed, header []byte, o mtt.Options) (t *tree, err error) {
	t, keys := &tree{elector: e, columns: map[int]*column{}}, make([]netip.Prefix, len(columns))
	for i, c := range columns {
		keys[i], t.columns[c.vertex] = vertexKey(e.ids[c.vertex]), c
		c.random = mtt.NewRandom(seed, wire.AppendUint(slices.Clip(header), e.ids[c.vertex]))
		if err := c.label(ctx, prefixes, o); err != nil {
			return nil, err
		}
	}
	roots := func(first int, out []mtt.Label) {
		for i := range out {
			out[i] = columns[first+i].trie.Root()
		}
	}
	t.top, err = mtt.NewTrie(ctx, keys, mtt.NewRandom(seed, header), func() mtt.Leaves { return roots }, mtt.Options{Workers: 1})
	return t, err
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
		tables = append(tables, route.Unrouted(list))
	}
	columns = e.newColumns(size)
	ev, keep := e.newEvaluator(networks), slices.ContainsFunc(columns, func(c *column) bool { return c.rows == nil })
	done := ctx.Done()
	for p, routes := range route.Merged(tables...) {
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

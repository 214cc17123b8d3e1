package bitproof

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A source is a table that puts prefixes in the tree.
type source struct {
	table route.Table
	// producer gave the routes, which set bits; or else promise was made to whom they go.
	producer uint32
	promise  *classes.Promise
}

func sourcesOf(policy *classes.Policy, state vpref.State) (sources []source) {
	for asn, s := range state {
		if !s.Down {
			sources = append(sources, source{table: s.Inputs, producer: asn})
			if p := policy.Promises[asn]; p != nil {
				sources = append(sources, source{table: s.Exports, promise: p})
			}
		}
	}
	seen := map[*classes.Promise]bool{}
	for _, p := range policy.Promises {
		if !seen[p] {
			seen[p], sources = true, append(sources, source{table: watched(p), promise: p})
		}
	}
	return sources
}

// rowsOf gives each worker a range of prefixes.
func rowsOf(policy *classes.Policy, state vpref.State, workers int) (*mtt.Rows, error) {
	if workers <= 0 {
		workers = runtime.GOMAXPROCS(0)
	}
	var group errgroup.Group
	group.SetLimit(workers)
	for asn, s := range state {
		group.Go(func() error {
			if err := errors.Join(s.Inputs.Validate(), s.Exports.Validate()); err != nil {
				return fmt.Errorf("the routes of AS%d: %w", asn, err)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	sources := append(sourcesOf(policy, state), source{})
	largest := slices.MaxFunc(sources, func(a, b source) int { return len(a.table) - len(b.table) }).table
	parts := make([]*mtt.Rows, max(min(workers, len(largest)), 1))
	for i := range parts {
		within := route.All()
		if i > 0 {
			within.From = largest[i*len(largest)/len(parts)].Prefix
		}
		if i+1 < len(parts) {
			within.To = largest[(i+1)*len(largest)/len(parts)].Prefix
		}
		group.Go(func() (err error) {
			parts[i], err = merge(policy, newQueue(sources, within), len(largest)/len(parts)+1)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return mtt.Concat(parts), nil
}

// merge sets a bit only where there is a route of its class.
func merge(policy *classes.Policy, queue queue, size int) (*mtt.Rows, error) {
	rows := mtt.NewRows(len(policy.Classes), size)
	for len(queue) > 0 {
		var ones mtt.Set
		p, held := queue.first(), false
		inScope := policy.Scope.Contains(p)
		for ; len(queue) > 0 && queue.first() == p; queue.advance() {
			switch s := queue[0]; {
			case !inScope:
			case s.promise != nil:
				held = held || s.promise.Scope.Contains(p)
			case s.table[0].Route.IsInput(s.producer, policy.Elector):
				class, ok := policy.Classes.Of(p, s.table[0].Route)
				if !ok {
					return nil, fmt.Errorf("no class holds the route %s to %s", s.table[0].Route, p)
				}
				ones.Add(class)
				held = true
			}
		}
		if held {
			rows.Add(p, ones)
		}
	}
	return rows, nil
}

// A queue is a heap of sources, by their next prefix.
type queue []*source

func newQueue(sources []source, within route.Range) (q queue) {
	for _, s := range sources {
		if s.table = s.table.Within(within); len(s.table) > 0 {
			q = append(q, &s)
		}
	}
	slices.SortFunc(q, compareSources)
	return q
}

func compareSources(a, b *source) int { return route.Compare(a.table[0].Prefix, b.table[0].Prefix) }

func (q queue) first() netip.Prefix { return q[0].table[0].Prefix }

func (q *queue) advance() {
	h := *q
	if h[0].table = h[0].table[1:]; len(h[0].table) == 0 {
		h[0], h = h[len(h)-1], h[:len(h)-1]
		*q = h
	}
	for parent, child := 0, 1; child < len(h); parent, child = child, 2*child+1 {
		if child+1 < len(h) && compareSources(h[child+1], h[child]) < 0 {
			child++
		}
		if compareSources(h[parent], h[child]) <= 0 {
			break
		}
		h[parent], h[child] = h[child], h[parent]
	}
}

func watched(p *classes.Promise) route.Table {
	if p == nil {
		return nil
	}
	return route.Unrouted(p.Watch)
}

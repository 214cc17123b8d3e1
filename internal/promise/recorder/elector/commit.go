// Package elector is a recorder's side of its own promises. It chooses what a commitment
// counts, commits, and later rebuilds that from the log to prove it and to answer challenges.
package elector

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Commit commits the i-th elector of a moment, and returns the record of that.
func Commit(ctx context.Context, m peering.Moment, i int) (routelog.Commit, error) {
	e := m.Electors[i]
	c := routelog.Commit{Kind: e.Scheme.Name, Time: m.Time.Add(time.Duration(i) * time.Millisecond), Seed: mtt.NewSeed()}
	c.Down, c.Picks = choose(e, m.Snapshot, m.Sessions, c.Time)
	round, err := e.Commit(ctx, stateOf(e, m.Snapshot, c), c.Time, c.Seed)
	if err != nil {
		return c, fmt.Errorf("commit to the routes: %w", err)
	}
	c.Signed = round.Signed
	return c, nil
}

// stateOf is what a commitment covers. It must give the same from a replay.
func stateOf(e *vpref.Elector, snapshot *routelog.Snapshot, c routelog.Commit) vpref.State {
	state := vpref.State{}
	for _, asn := range e.Producers {
		a := snapshot.Sessions[asn]
		if a == nil || slices.Contains(c.Down, asn) {
			state[asn] = vpref.Session{Down: slices.Contains(c.Down, asn)}
			continue
		}
		state[asn] = vpref.Session{Inputs: patch(a.In.Routes(), c.Picks, asn, false), Exports: patch(a.Out.Sources(), c.Picks, asn, true)}
	}
	return state
}

// patch copies a table only if a pick is for it. Picks are in the order of their prefixes.
func patch(t route.Table, picks []routelog.Pick, neighbour uint32, export bool) route.Table {
	var out route.Table
	for _, pick := range picks {
		if pick.Neighbour != neighbour || pick.Export != export {
			continue
		}
		if out == nil {
			out = make(route.Table, 0, len(t)+min(len(picks), 1024))
		}
		n, found := t.Search(pick.Prefix)
		if out, t = append(out, t[:n]...), t[n:]; found {
			t = t[1:]
		}
		if pick.Route != route.Null {
			out = append(out, route.Entry{Prefix: pick.Prefix, Route: pick.Route})
		}
	}
	if out == nil {
		return t
	}
	return append(out, t...)
}

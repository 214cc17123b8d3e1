// Package elector is a recorder's side of its own promises. It chooses what a commitment
// counts, commits, and later rebuilds that from the log to prove it and to answer challenges.
package elector

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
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
		picked := map[bool][]route.Entry{} // picks are in the order of their prefixes
		for _, pick := range c.Picks {
			if pick.Neighbour == asn {
				picked[pick.Export] = append(picked[pick.Export], route.Entry{Prefix: pick.Prefix, Route: pick.Route})
			}
		}
		state[asn] = vpref.Session{Inputs: a.In.Routes().Patched(picked[false]...), Exports: a.Out.Sources().Patched(picked[true]...)}
	}
	return state
}

// A candidate is a session that a commitment may count, and what else stood in its window.
type candidate struct {
	peering.Standing
	asn     uint32
	log     *routelog.SessionSnapshot
	in, out map[netip.Prefix][]routelog.Entry
}

// choose returns the sessions that a commitment leaves out, and the routes that it takes
// from earlier in the window so that convergence is no breach (the paper's VI-D).
func choose(e *vpref.Elector, snapshot *routelog.Snapshot, sessions map[uint32]peering.Standing, at time.Time) (down []uint32, picks []routelog.Pick) {
	window := e.Window
	var all []candidate
	for _, asn := range e.Producers {
		if s, a := sessions[asn], snapshot.Sessions[asn]; s.Sound > window {
			all = append(all, candidate{s, asn, a, a.In.Others(at.Add(-window)), a.Out.Others(at.Add(-window))})
		} else {
			down = append(down, asn)
		}
	}
	for {
		picks, unsound := settle(e, all)
		if len(unsound) == 0 {
			return down, picks
		}
		down, all = append(down, slices.Collect(maps.Keys(unsound))...), slices.DeleteFunc(all, func(c candidate) bool { return unsound[c.asn] })
	}
}

// settle also finds the sessions whose mismatch matters. A neighbour that signs what its
// router did not send, or the reverse, must not make an honest elector look guilty.
func settle(e *vpref.Elector, all []candidate) (picks []routelog.Pick, unsound map[uint32]bool) {
	var prefixes []netip.Prefix
	for _, c := range all {
		prefixes = slices.AppendSeq(slices.AppendSeq(slices.AppendSeq(prefixes, maps.Keys(c.in)), maps.Keys(c.out)), maps.Keys(c.Disputes))
	}
	slices.SortFunc(prefixes, route.Compare)
	unsound = map[uint32]bool{}
	choices, present := make([]vpref.Choice, len(all)), make([][2]route.Route, len(all))
	for _, p := range slices.Compact(prefixes) {
		for i, c := range all {
			present[i] = [2]route.Route{c.log.In.Get(p).Route, c.log.Out.Get(p).Source}
			choices[i] = vpref.Choice{
				Neighbour: c.asn,
				Inputs:    routelog.AppendRoutes(append(choices[i].Inputs[:0], present[i][0]), c.in[p]),
				Exports:   routelog.AppendSources(append(choices[i].Exports[:0], present[i][1]), c.out[p]),
			}
		}
		err := e.Settle(p, choices)
		for i, c := range all {
			// An export that has stood for the window will need its producer's re-announcement.
			unsigned := func(other vpref.Choice) bool {
				export := other.Exports[0]
				return len(other.Exports) == 1 && export.Neighbour() == c.asn &&
					!slices.ContainsFunc(choices[i].Inputs, func(input route.Route) bool { return route.SamePublicPath(export, input) && e.SameTags(export, input) })
			}
			if _, disputed := c.Disputes[p]; errors.Is(err, vpref.ErrTangled) || disputed && (err != nil || slices.ContainsFunc(choices, unsigned)) {
				unsound[c.asn] = true
			}
			for side, picked := range [2]route.Route{choices[i].Inputs[0], choices[i].Exports[0]} {
				if picked != present[i][side] {
					picks = append(picks, routelog.Pick{Neighbour: c.asn, Export: side == 1, Prefix: p, Route: picked})
				}
			}
		}
	}
	return picks, unsound
}

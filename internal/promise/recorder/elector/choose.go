package elector

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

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

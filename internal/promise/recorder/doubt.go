package recorder

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// A growth tells a table that is still being loaded from one that is whole.
type growth struct {
	loading bool
	// mark is the size at grew, and last that at the last look.
	mark, last int
	grew       time.Time
}

// look reports whether the table is loading. It is whole again once it has not grown by
// a hundredth for a quiet time.
func (g *growth) look(now time.Time, size int, restarted bool, quiet time.Duration) bool {
	if restarted || (size == 0) != (g.last == 0) || g.loading && size > g.mark+g.mark/100 {
		g.loading, g.mark, g.grew = true, size, now
	}
	g.last, g.loading = size, g.loading && now.Sub(g.grew) < quiet
	return g.loading
}

// assess decides, for each session, whether the signed routes can be taken for the real
// ones. A commitment leaves out any session that was in doubt within its window. It
// needs the lock.
func (r *recorder) assess(now time.Time) {
	// The wall clock also shows a suspended machine, and a step.
	gap, before := now.Round(0).Sub(r.assessed.Round(0)).Abs(), r.assessed
	r.assessed = now
	for _, p := range r.peers {
		window, was := r.window(p), p.doubt != ""
		imports, exports := r.mirror.Counts(p.ASN)
		importFeed, exportFeed := r.feedTrouble(p, before)
		shrunk := imports[0]+imports[1] < p.imports.last/2
		loadingImports := p.imports.look(now, imports[0]+imports[1], importFeed != "" || shrunk, window/3)
		loadingExports := p.exports.look(now, exports[0]+exports[1], exportFeed != "", window/3)

		switch {
		case p.witness:
			p.blind = "no feed shows what its router exports"
		case exportFeed != "":
			p.blind = exportFeed
		case importFeed != "" && r.readsTags():
			p.blind = importFeed
		case loadingExports:
			p.blind = "its router's exports are still loading"
		case gap > window/2:
			p.blind = "it has stalled, or its clock was set"
		default:
			p.blind = ""
		}
		imported := cmp.Or(importFeed, p.silence(now, window), p.bgpDown(imports))
		if imported == "" && loadingImports {
			imported = "its routes are still loading"
		}
		if p.comparable = imported == "" && !p.witness; !p.comparable {
			p.uncompared, p.compareAll = nil, true
		}
		p.doubt = cmp.Or(imported, r.ownDoubt(p, now, exports))
		if p.doubt != "" {
			p.doubted = now
		}
		if was != (p.doubt != "") && r.readsTags() && !r.mirror.Unfiltered(p.ASN) {
			for _, other := range r.peers {
				other.resign = true // its signed communities have begun or ceased to be believed
			}
		}
	}
}

// feedTrouble says which of the feeds that a session relies on is down, or has been since a time.
func (r *recorder) feedTrouble(p *peer, since time.Time) (imports, exports string) {
	overBMP := !p.witness && !r.mirror.Mirrored(p.ASN)
	for i, view := range r.config().views {
		changed, problem := r.feeds[i].Health()
		if problem == nil && changed.Before(since) {
			continue
		}
		trouble := fmt.Sprintf("the feed %s is down", r.feeds[i].Name)
		if view.View != rib.Sent && (view.Neighbour == 0 || view.Neighbour == p.ASN || r.readsTags()) {
			imports = trouble
		}
		if view.View == rib.Sent && view.Neighbour == p.ASN || view.BMP && overBMP {
			exports = trouble
		}
	}
	if session, found := r.mirror.Unreported(p.ASN); found && overBMP && exports == "" {
		if exports = "BMP does not show its router's exports"; session.IsValid() {
			exports += " to " + session.String()
		}
	}
	return imports, exports
}

// silence says why the neighbour's signed routes may be stale.
func (p *peer) silence(now time.Time, window time.Duration) string {
	switch {
	case p.out == nil:
		return fmt.Sprintf("its recorder cannot be reached: %v", p.problem)
	case p.in == nil || p.arrived.IsZero():
		return "its recorder has not connected to this one"
	case p.skew().Abs() > window/2:
		return "the two clocks are too far apart for the window"
	case now.Sub(p.arrived) > window/2 || now.Sub(p.heard.time) > window/2:
		return "its recorder is silent, or behind"
	case p.heard.blind != "":
		return "its recorder says that " + p.heard.blind
	}
	return ""
}

// bgpDown takes a whole address family that is signed and missing for a session that is down.
func (p *peer) bgpDown(imports [2]int) string {
	for family, name := range []string{"IPv4", "IPv6"} {
		if imports[family] == 0 && p.account.In.Count[family] > 0 {
			return fmt.Sprintf("BGP seems to be down: the router has none of its signed %s routes", name)
		}
	}
	return ""
}

func (r *recorder) ownDoubt(p *peer, now time.Time, exports [2]int) string {
	switch why := cmp.Or(p.blind, p.backlog(now, r.window(p))); {
	case why != "":
		return "this recorder says that " + why
	case p.compareAll || len(p.uncompared) > compareStep:
		return "its routes are being compared with BGP's"
	case len(p.mismatches) > maxDisputes:
		return "its signed routes and BGP's differ widely"
	case exports == [2]int{} && slices.ContainsFunc(r.pledges, func(h held) bool { return h.Consumer(p.ASN) }):
		// A router that has restarted may hold back all exports for minutes.
		return "the router exports nothing at all to it"
	}
	return ""
}

func (p *peer) backlog(now time.Time, window time.Duration) string {
	if p.resign && p.out == nil || len(p.unsigned) > 0 && now.Sub(p.queued) > window/4 {
		return "it is behind with signing"
	}
	return ""
}

package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
)

// legs finds the route that a probe really took. A prefix is planned on one route, but
// ECMP, a rule or a dead link can send its packets to another neighbour. The prefix then
// visits that neighbour's route, for as long as its probes are seen to leave that way.
type legs struct {
	*grouper
	ties *ties
	// last is the latest answer, as most probes of a busy route ask the same.
	last struct {
		prefix netip.Prefix
		exit   routing.Exit
		now    time.Duration
		route  *route
		choice routing.Choice
	}
}

// taken returns the route that a probe left on, or nil for a path without provers. It also
// reports whether the neighbour's path has stayed the same since well before the probe was sent.
func (ls *legs) taken(planned *route, prefix netip.Prefix, exit routing.Exit, sent, now time.Duration) (*route, bool) {
	if l := &ls.last; l.prefix != prefix || l.exit != exit || l.now != now {
		l.prefix, l.exit, l.now, l.choice = prefix, exit, now, ls.table.ChooseVia(prefix, exit)
		l.route = ls.routeVia(l.choice, planned, now)
	}
	r := ls.last.route
	changed := ls.visit(prefix, exit, r, planned, now)
	return r, changed == 0 || sent > changed+ls.settings.Verdict.Convergence.Duration
}

// confirm says that the last probe that was taken got a valid reply, so that its path is the neighbour's.
func (ls *legs) confirm() { ls.ties.note(ls.last.choice) }

// A visit is a prefix on a route other than its own.
type visit struct {
	exit          routing.Exit
	route         *route
	changed, seen time.Duration
}

// A side is a route that another's probes have lately left on.
type side struct {
	*route
	seen time.Duration
}

// visit notes that a prefix's probe has left on a route, and returns when that exit last changed its route.
func (rs *routes) visit(prefix netip.Prefix, exit routing.Exit, r, planned *route, now time.Duration) (changed time.Duration) {
	if rs.endVisits(prefix, now, func(v visit) bool { return v.exit == exit && v.route != r }) {
		changed = now
	}
	if r == nil || r == planned {
		return changed
	}
	if i := slices.IndexFunc(planned.sides, func(s side) bool { return s.route == r }); i >= 0 {
		planned.sides[i].seen = now
	} else {
		planned.sides = append(planned.sides, side{r, now})
	}
	r.host, r.visited = planned, now
	visits := rs.visits[prefix]
	if i := slices.IndexFunc(visits, func(v visit) bool { return v.exit == exit }); i >= 0 {
		visits[i].seen = now
		return visits[i].changed
	}
	if !slices.ContainsFunc(visits, func(v visit) bool { return v.route == r }) {
		r.join(prefix)
		r.visitors++
	}
	rs.visits[prefix] = append(visits, visit{exit, r, changed, now})
	return changed
}

// endVisits reports whether it ended any. With a time, it takes them for a change of path.
func (rs *routes) endVisits(prefix netip.Prefix, changed time.Duration, over func(visit) bool) (ended bool) {
	visits := rs.visits[prefix]
	for i := slices.IndexFunc(visits, over); i >= 0; i = slices.IndexFunc(visits, over) {
		r := visits[i].route
		visits, ended = slices.Delete(visits, i, i+1), true
		if slices.ContainsFunc(visits, func(v visit) bool { return v.route == r }) {
			continue
		}
		if r.visitors--; changed != 0 {
			r.remove(prefix, changed)
		} else {
			r.leave(prefix)
		}
	}
	if len(visits) == 0 {
		delete(rs.visits, prefix)
	} else {
		rs.visits[prefix] = visits
	}
	return ended
}

// aim lists the hops that a route's probes are drawn for: its own, and those of the
// routes that they have been seen to leave on since a time.
func (r *route) aim(since time.Duration) {
	r.sides = slices.DeleteFunc(r.sides, func(s side) bool { return s.retired || s.seen < since })
	r.targets = slices.Clip(r.hops)
	for _, s := range r.sides {
		for _, h := range s.hops {
			if !slices.ContainsFunc(r.targets, func(other *hop) bool { return other.supply == h.supply }) {
				r.targets = append(r.targets, h)
			}
		}
	}
}

package engine

import (
	"fmt"
	"maps"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
)

// Ties give the neighbour of each static route that names none: the first through which a
// probe got a valid reply. A key is the route's prefix and path. The map is never written to again.
type Ties map[string]routing.Neighbour

func (r StaticRoute) tieKey() string { return fmt.Sprint(r.Prefix, " ", r.Path) }

// ties keeps the table's static routes, each for its neighbour.
type ties struct {
	settings *Settings
	table    *routing.Table
	known    Ties
	found    []routing.Choice
}

func (ts *ties) note(c routing.Choice) {
	if c.Tie != (routing.Neighbour{}) {
		ts.found = append(ts.found, c)
	}
}

// apply puts the static routes in force, and forgets the ties of all others.
func (ts *ties) apply() {
	found, known := Ties{}, Ties{}
	for _, c := range ts.found {
		found[c.Anchor.String()] = c.Tie
	}
	var all []routing.Static
	for _, r := range ts.settings.static {
		via := r.Via
		if tie, ok := ts.known[r.tieKey()]; via == (routing.Neighbour{}) && ok {
			via, known[r.tieKey()] = tie, tie
		} else if tie, ok := found[r.Prefix.String()]; via == (routing.Neighbour{}) && ok {
			via, known[r.tieKey()] = tie, tie
		}
		all = append(all, routing.Static{Prefix: r.Prefix, Via: via, Path: rib.Path("").Add(rib.Sequence, r.Path...)})
	}
	if ts.found = nil; !maps.Equal(known, ts.known) {
		ts.known = known
	}
	ts.table.SetStatic(all)
}

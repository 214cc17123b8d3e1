package demo

import (
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	elector       = 64500
	consumer      = 64510
	otherConsumer = 64511
)

var (
	prefix = netip.MustParsePrefix("198.51.100.0/24")
	offers = map[uint32]route.Route{
		64501: route.Via(64501, 64666),
		64502: route.Via(64502, 64520, 64530),
		64503: route.Via(64503, 64521, 64520, 64530),
		64504: route.Via(64504, 64522, 64522, 64522, 64520, 64530),
	}
)

// An example is a policy, and the producers whose routes keep it, are too long for
// it, and are outside it. The other consumer, if there is one, gets other's.
type example struct {
	name, promise              string
	kept, longer, stray, other uint32
}

var cases = []example{
	{"shortest", "the shortest route that I receive", 64501, 64502, 0, 0},
	{"subset", "the shortest route from AS64502 or AS64503", 64502, 64503, 64501, 0},
	{"within", "a route at most two hops longer than my best", 64503, 64504, 0, 0},
	{"no-longer", "no longer than what I tell anybody else (AS64511 is told AS64502's route)", 64502, 64503, 0, 64502},
	{"figure2", "some route via AS64502 or AS64503, unless AS64501's is shorter", 64501, 64503, 64504, 0},
	{"filters", "the shortest route that avoids AS64666", 64502, 64503, 64501, 0},
	{"composite", "at most two hops longer than the best, by a method that AS64510 cannot see", 64501, 64504, 0, 64501},
}

// A fault is how the elector breaks each promise, and how that must come out.
type fault struct {
	name, story string
	export      func(example) route.Route
	applies     func(example) bool
	// cheat is given a state in which the export would have been right.
	cheat func(vpref.State) sim.Cheat
	kind  vpref.Kind
	// byOthers says that it is not the consumer that catches it.
	byOthers bool
}

func longer(e example) route.Route { return offers[e.longer] }

var faults = []fault{
	{name: "longer-route", story: "exports a route that is too long", export: longer, kind: disclose.ShorterRoute},
	{name: "withheld", story: "exports nothing", export: func(example) route.Route { return route.Null }, kind: disclose.Withheld},
	{
		name: "stray-route", story: "exports a route that the graph rules out", kind: disclose.StrayRoute,
		export: func(e example) route.Route { return offers[e.stray] }, applies: func(e example) bool { return e.stray != 0 },
	},
	{
		name: "forged-route", story: "exports a short route that no producer announced", kind: disclose.Unbacked,
		export: func(e example) route.Route { return route.Via(e.kept) },
	},
	{
		name: "hidden-route", story: "exports a route that is too long, and commits as if there were no shorter one", export: longer,
		cheat: func(s vpref.State) sim.Cheat { return sim.Cheat{Commits: s} }, kind: disclose.FailedChallenge, byOthers: true,
	},
	{
		name: "altered-disclosure", story: "exports a route that is too long, and alters the bits that would show it", export: longer,
		cheat: func(s vpref.State) sim.Cheat { return sim.Cheat{Shows: s, Victim: consumer} }, kind: disclose.BadDisclosure,
	},
	{
		name: "equivocate", story: "exports a route that is too long, and gives AS64510 a commitment of its own", export: longer,
		cheat: func(s vpref.State) sim.Cheat { return sim.Cheat{Shows: s, Victim: consumer, Equivocates: true} }, kind: vpref.Equivocation,
	},
}

// Faults lists the names.
func Faults() []string {
	names := []string{"none"}
	for _, f := range faults {
		names = append(names, f.name)
	}
	return names
}

// coverUp removes every route that is shorter than the export.
func coverUp(state vpref.State, export route.Route) vpref.State {
	for asn, s := range state {
		for _, table := range []*route.Table{&s.Inputs, &s.Exports} {
			if table.Get(prefix).Length() < export.Length() {
				*table = table.Patched(route.Entry{Prefix: prefix, Route: route.Null})
			}
		}
		state[asn] = s
	}
	return state
}

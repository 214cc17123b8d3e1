package demo

import (
	"cmp"
	_ "embed"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

//go:embed promises.toml
var promises []byte

const (
	elector  = 64500
	customer = 64501
	provider = 64502
	consumer = 64503
	onlooker = 64504 // a second consumer

	noExport = 0xffffff01
)

var (
	contested = netip.MustParsePrefix("198.51.100.0/24")
	private   = netip.MustParsePrefix("203.0.113.0/24")
	distant   = netip.MustParsePrefix("2001:db8::/32")
	nearby    = netip.MustParsePrefix("192.0.2.0/24")

	offers = map[uint32]map[netip.Prefix]route.Route{
		customer: {
			contested: route.Via(customer, 64510, 64511),
			private:   route.Via(customer).With(route.NewTags([]uint32{noExport}, nil)),
		},
		provider: {contested: route.Via(provider, 64511), distant: route.Via(provider, 64508, 64509), nearby: route.Via(provider, 64507)},
		onlooker: {distant: route.Via(onlooker, 64505, 64506, 64509)},
	}
	best = map[netip.Prefix]route.Route{contested: offers[customer][contested], distant: offers[provider][distant], nearby: offers[provider][nearby]}
)

// A fault is a way to break the promise, and who must catch it.
type fault struct {
	name, story string
	// The consumer gets this route to this prefix.
	prefix netip.Prefix
	route  route.Route
	// cheat is how the elector covers up, given a state without the customer's route.
	cheat func(without vpref.State) sim.Cheat

	caughtBy []uint32
	kind     vpref.Kind
}

var faults = []fault{
	{name: "none", story: "AS64500 keeps its promise."},
	{
		"overfilter", "AS64500 filters out its customer's route to 198.51.100.0/24, uses its provider's, and commits as if it never had the first.",
		contested, offers[provider][contested], func(without vpref.State) sim.Cheat { return sim.Cheat{Commits: without} },
		[]uint32{customer}, bitproof.FailedChallenge,
	},
	{
		"wrong-export", "AS64500 strips no-export from its customer's route to 203.0.113.0/24, and gives the route to AS64503.",
		private, offers[customer][private], nil, []uint32{consumer}, bitproof.ForbiddenExport,
	},
	{
		"tampered-proof", "AS64500 gives AS64503 its provider's route to 198.51.100.0/24, and turns the customer route's bit to 0 in the proof.",
		contested, offers[provider][contested], func(without vpref.State) sim.Cheat { return sim.Cheat{Shows: without, Victim: consumer} },
		[]uint32{consumer}, bitproof.BadProof,
	},
	{
		"equivocate", "AS64500 gives AS64503 its provider's route to 198.51.100.0/24, and a commitment of its own without the customer's route.",
		contested, offers[provider][contested], func(without vpref.State) sim.Cheat {
			return sim.Cheat{Shows: without, Victim: consumer, Equivocates: true}
		},
		[]uint32{customer, provider, consumer, onlooker}, vpref.Equivocation,
	},
	{
		"longer-route", "AS64500 gives AS64503 the longer of its two routes to 2001:db8::/32.",
		distant, offers[onlooker][distant], nil, []uint32{consumer}, bitproof.BetterRoute,
	},
	{
		"withheld", "AS64500 gives AS64503 no route to 198.51.100.0/24, which AS64503 watches.",
		contested, route.Null, nil, []uint32{consumer}, bitproof.Withheld,
	},
}

// Faults names the faults, after "none".
func Faults() (names []string) {
	for _, f := range faults {
		names = append(names, f.name)
	}
	return names
}

// exchange sends the routes, and returns how the elector will cheat.
func (f *fault) exchange(s *sim.Network) (cheat sim.Cheat, err error) {
	for _, asn := range slices.Sorted(maps.Keys(offers)) {
		err = errors.Join(err, s.Offer(asn, route.TableOf(offers[asn])...))
	}
	for _, asn := range []uint32{consumer, onlooker} {
		exports := route.TableOf(best)
		if f.prefix.IsValid() && (asn == consumer || f.kind == bitproof.FailedChallenge) {
			exports = exports.Patched(route.Entry{Prefix: f.prefix, Route: f.route})
		}
		err = cmp.Or(err, s.Export(asn, exports...))
	}
	if f.cheat != nil {
		without := s.State()
		without[customer] = vpref.Session{Inputs: without[customer].Inputs.Patched(route.Entry{Prefix: contested, Route: route.Null})}
		cheat = f.cheat(without)
	}
	return cheat, err
}

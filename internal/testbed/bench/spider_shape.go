package bench

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	spiderRouteFile = "mrt/quagga-updates.et-header.2015.gz"
	spiderPromises  = `
elector = 4200000000
producers = ["all"]
[groups]
all = [4200000001, 4200000002, 4200000003, 4200000004, 4200000005]
[[class]]
name = "any"
split_by_length = 50
[[promise]]
to = ["all"]
prefer = ["any > null"]
`
)

// A spiderShape is an elector with 50 classes by path length, and five neighbours.
// Each offers a route to every prefix, and gets the shortest unless that is its own.
type spiderShape struct {
	elector *vpref.Elector
	state   vpref.State
}

func newSpiderShape(table route.Table) (*spiderShape, error) {
	policy, err := classes.Parse("the benchmark's promises", []byte(spiderPromises))
	if err != nil {
		return nil, err
	}
	s := &spiderShape{state: vpref.State{}}
	if s.elector, err = bitproof.Seal(policy, sign.Generate(policy.Elector)); err != nil {
		return nil, err
	}
	random, offers := rand.New(rand.NewPCG(3, 3)), map[route.Route][]route.Route{}
	inputs, exports := make([]route.Table, len(policy.Producers)), make([]route.Table, len(policy.Producers))
	for i := range inputs {
		inputs[i], exports[i] = make(route.Table, 0, len(table)), make(route.Table, 0, len(table))
	}
	for _, e := range table {
		// A neighbour stands in for the path's first AS, and may be up to two hops worse off.
		for i := len(offers[e.Route]); i < len(policy.Producers); i++ {
			r := e.Route.Strip(e.Route.Neighbour())
			for range 1 + random.IntN(3) {
				r = r.Prepend(policy.Producers[i])
			}
			offers[e.Route] = append(offers[e.Route], r)
		}
		best := slices.MinFunc(offers[e.Route], func(a, b route.Route) int { return a.Length() - b.Length() })
		for i, r := range offers[e.Route] {
			if inputs[i] = append(inputs[i], route.Entry{Prefix: e.Prefix, Route: r}); r != best {
				exports[i] = append(exports[i], route.Entry{Prefix: e.Prefix, Route: best})
			}
		}
	}
	for i, asn := range policy.Producers {
		s.state[asn] = vpref.Session{Inputs: inputs[i], Exports: exports[i]}
	}
	return s, nil
}

// spiderRoutes returns the public table with AS paths, or a generated one of its size.
func (o Options) spiderRoutes() (table route.Table, kind string, err error) {
	routes := map[netip.Prefix]route.Route{}
	f, err := os.Open(filepath.Join(o.Data, spiderRouteFile))
	if errors.Is(err, fs.ErrNotExist) {
		for i, p := range generatePrefixes(577_706) {
			routes[p] = route.Via([]uint32{64496, 64497, 64498, 64499, 64500, 64501}[:3+i%4]...)
		}
		return route.TableOf(routes), "generated", nil
	} else if err != nil {
		return nil, "", err
	}
	defer f.Close()
	in, err := rib.NewReader(f)
	for err == nil {
		in.Events = in.Events[:0]
		err = in.Next()
		for _, e := range in.Events {
			if r, err := route.FromEvent(e); err == nil && e.Prefix.IsValid() {
				routes[e.Prefix] = r
			}
		}
	}
	if !errors.Is(err, io.EOF) || len(routes) == 0 {
		return nil, "", fmt.Errorf("%s is damaged: %w", f.Name(), err)
	}
	return route.TableOf(routes), "real", nil
}

// spiderMillion gives a million prefixes of the public list, IPv4 and IPv6, the
// routes of a smaller table in turn. The list may be absent, and is then generated.
func (o Options) spiderMillion(routes route.Table) (table route.Table, kind string, err error) {
	prefixes, kind, err := o.prefixes(func(p netip.Prefix) bool { return p == p.Masked() && !p.Addr().Is4In6() }, func() []netip.Prefix { return generatePrefixes(1_000_000) })
	if err != nil {
		return nil, "", err
	}
	slices.SortFunc(prefixes, route.Compare)
	for i, p := range evenly(slices.Compact(prefixes), 1_000_000) {
		table = append(table, route.Entry{Prefix: p, Route: routes[i%len(routes)].Route})
	}
	return table, kind, nil
}

// evenly picks up to n items at even steps.
func evenly[T any](all []T, n int) []T {
	some := make([]T, min(n, len(all)))
	for i := range some {
		some[i] = all[i*len(all)/len(some)]
	}
	return some
}

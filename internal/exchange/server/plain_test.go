package server_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// One AS has two routers. The last member only marks time.
var plainASNs = []uint32{65001, 65002, 65002, 65003, 65004, 65005, 65006, 65099}

const plainPrefixes = 2

// A plainServer is an ordinary route server, which sees everything.
type plainServer struct {
	roster   wire.Roster
	members  map[int]*plainMember
	headroom map[string]uint8
}

type plainMember struct {
	refuses, rejects    uint32 // ASes
	localPref           map[uint32]uint32
	portFirst, usesLoad bool
	routes              map[int]plainRoute
}

type plainRoute struct {
	*route.Route
	to map[uint32]bool
}

// give returns the names of the announcers whose routes a member may use, and of the best.
func (s *plainServer) give(to, p int) (all, best []string) {
	m, asn := s.members[to], s.roster[to].ASN
	var top []int
	for _, from := range slices.Sorted(maps.Keys(s.members)) {
		r, peer := s.members[from].routes[p], s.roster[from]
		if !r.to[asn] || s.members[from].refuses == asn || peer.ASN == asn || peer.ASN == m.rejects {
			continue
		}
		all = append(all, peer.Name)
		score, headroom := []int{int(cmp.Or(m.localPref[peer.ASN], 100)), -r.PathLength}, int(s.headroom[peer.Name])
		if m.usesLoad && m.portFirst {
			score = slices.Insert(score, 0, headroom)
		} else if m.usesLoad {
			score = append(score, headroom)
		}
		if top == nil || slices.Compare(score, top) > 0 {
			top, best = score, []string{peer.Name}
		}
	}
	return all, best
}

func (m *plainMember) draw(t *rapid.T) {
	sometimes := rapid.SampledFrom(append(make([]uint32, 6), plainASNs[:7]...))
	m.refuses, m.rejects = sometimes.Draw(t, "refuses"), sometimes.Draw(t, "rejects")
	m.localPref = rapid.MapOfN(rapid.SampledFrom(plainASNs), rapid.SampledFrom([]uint32{50, 200}), 0, 2).Draw(t, "local_pref")
	m.portFirst, m.usesLoad = rapid.Bool().Draw(t, "port first"), rapid.IntRange(0, 4).Draw(t, "mode") < 4
}

func (m *plainMember) configure(s *client.Settings) {
	peer := func(asn uint32) policy.Match { return policy.Match{Peers: []config.ASN{config.ASN(asn)}} }
	s.Policy, s.SelectBest = policy.Default(exchangeASN), m.usesLoad
	s.Policy.Export.Rules = []policy.ExportRule{{Match: peer(m.refuses), Action: policy.Deny}}
	s.Policy.Rank.Rules = []policy.RankRule{{Match: peer(m.rejects), Reject: true}}
	for asn, pref := range m.localPref {
		s.Policy.Rank.Rules = append(s.Policy.Rank.Rules, policy.RankRule{Match: peer(asn), LocalPref: &pref})
	}
	if m.portFirst {
		s.Policy.Rank.Order = policy.PortFirst
	}
}

// drawRoute returns a route as the others should see it, and as its router sends it.
func drawRoute(t *rapid.T, from wire.Member) (plainRoute, *route.Route) {
	path := append([]uint32{from.ASN}, rapid.SliceOfN(rapid.Uint32Range(1, 9), 1, 2).Draw(t, "path")...)
	own := route.Community{from.ASN, 7}
	r, tags := plainRoute{route.Make(from.Addresses[0], path, own), map[uint32]bool{}}, []route.Community{own}
	closed := rapid.Bool().Draw(t, "closed")
	if closed {
		tags = append(tags, route.Community{0, exchangeASN})
	}
	for _, asn := range slices.Compact(slices.Clone(plainASNs)) {
		switch r.to[asn] = rapid.IntRange(0, 3).Draw(t, "export") < 3; {
		case r.to[asn] && closed:
			tags = append(tags, route.Community{exchangeASN, 1, asn})
		case !r.to[asn] && !closed:
			tags = append(tags, route.Community{0, asn})
		}
	}
	return r, route.Make(from.Addresses[0], path, tags...)
}

// A trial does the same to a plain server and to SIXPACK.
type trial struct {
	*exchange
	plain plainServer
	up    map[int]*member
	clock *member
	ticks *uint32
}

func (w *trial) join(t *rapid.T, slot int) {
	m := &plainMember{routes: map[int]plainRoute{}}
	m.draw(t)
	w.plain.members[slot], w.up[slot] = m, w.member(slot, m.configure)
	w.up[slot].awaitJoined(t)
}

func (w *trial) step(t *rapid.T) {
	slot, p := rapid.IntRange(0, len(plainASNs)-2).Draw(t, "member"), rapid.IntRange(0, plainPrefixes-1).Draw(t, "prefix")
	m, action := w.up[slot], rapid.SampledFrom([]string{"announce", "announce", "announce", "announce", "withdraw", "withdraw", "load", "policy", "leave"}).Draw(t, "action")
	switch {
	case m == nil:
		w.join(t, slot)
	case action == "announce":
		public, sent := drawRoute(t, m.Member)
		w.plain.members[slot].routes[p] = public
		m.Announce(prefix(p), sent)
	case action == "withdraw":
		delete(w.plain.members[slot].routes, p)
		m.Announce(prefix(p), nil)
	case action == "load":
		w.setLoad(t)
	case action == "policy":
		w.plain.members[slot].draw(t)
		w.plain.members[slot].configure(&m.settings)
		m.Reload(m.settings)
	default:
		w.leave(t, slot)
	}
}

func (w *trial) setLoad(t *rapid.T) {
	w.plain.headroom = map[string]uint8{}
	for _, m := range w.roster {
		w.plain.headroom[m.Name] = rapid.SampledFrom([]uint8{0, 7, 8, 15}).Draw(t, "headroom")
	}
	w.servers[0].SetHeadroom(w.plain.headroom, false)
}

func (w *trial) leave(t failer, slot int) {
	w.up[slot].stop()
	delete(w.up, slot)
	delete(w.plain.members, slot)
	w.awaitJoined(t, 1+len(w.up))
}

// settle returns when all that has been done has reached everybody, and been answered.
// The servers put all updates in one order, so a marker from each and then one to each will do.
func (w *trial) settle(t *rapid.T) {
	*w.ticks++
	for slot, m := range w.up {
		m.Announce(prefix(100+slot), m.route(*w.ticks))
	}
	for slot, m := range w.up {
		w.clock.awaitBest(t, prefix(100+slot), m.route(*w.ticks))
	}
	w.clock.Announce(prefix(99), w.clock.route(*w.ticks))
	for _, m := range w.up {
		m.awaitBest(t, prefix(99), w.clock.route(*w.ticks))
		await(t, "answers", func() bool { return m.Stats().Pending == 0 })
	}
}

func (w *trial) check(t *rapid.T) {
	for slot, m := range w.up {
		for p := range plainPrefixes {
			names := func(all bool) (names []string) {
				for _, path := range m.Paths(prefix(p), all) {
					from := w.plain.members[slices.IndexFunc(w.roster, func(m wire.Member) bool { return m.Name == path.From })]
					if names = append(names, path.From); from == nil || !path.Equal(from.routes[p].Route) {
						t.Fatalf("%s has an old or altered route from %s", m.Name, path.From)
					}
				}
				return names
			}
			all, best := w.plain.give(slot, p)
			if got, want := fmt.Sprint(names(true), names(false)), fmt.Sprint(all, best); got != want {
				t.Fatalf("%s has %s for prefix %d; a plain server gives %s", m.Name, got, p, want)
			}
		}
	}
}

func TestMembersGetWhatAPlainRouteServerWouldGive(t *testing.T) {
	x := startExchange(t, plainASNs...)
	clock, ticks := x.join(t, len(plainASNs)-1, nil), uint32(100_000)
	Property(t, func(t *rapid.T) {
		w := &trial{x, plainServer{roster: x.roster, members: map[int]*plainMember{}}, map[int]*member{}, clock, &ticks}
		defer func() {
			for slot := range w.up {
				w.leave(t, slot)
			}
		}()
		w.setLoad(t)
		for range 2 {
			for range rapid.IntRange(10, 40).Draw(t, "steps") {
				w.step(t)
			}
			w.settle(t)
			w.check(t)
		}
	})
	if s := x.servers[1].Stats(); s.Epochs != 1 || s.Selections == 0 {
		t.Errorf("%+v", s)
	}
}

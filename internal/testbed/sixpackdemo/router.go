package sixpackdemo

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/session"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/speaker"
)

// A Router stands in for a member's: it speaks BGP to a proxy, and remembers all that it hears.
type Router struct {
	Stop    func()
	member  Member
	session speaker.Session

	mu     sync.Mutex
	routes map[netip.Prefix]map[uint32]*route.Route
	heard  []speaker.Update
}

// Connect opens a member's BGP session, from the source address if one is given.
func Connect(ctx context.Context, m Member, source net.IP, proxy string) (*Router, error) {
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: source}}).DialContext(ctx, "tcp", proxy)
	if err != nil {
		return nil, err
	}
	s, err := speaker.Open(ctx, conn, session.Settings{LocalASN: m.ASN, PeerASN: ExchangeASN, RouterID: m.Address, Hold: patience + time.Minute, AddPath: bgp.BGP_ADD_PATH_RECEIVE})
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	r := &Router{Stop: func() { cancel(); <-done }, member: m, session: s, routes: map[netip.Prefix]map[uint32]*route.Route{}}
	go func() {
		defer close(done)
		_ = s.Run(ctx, r.hear, func() {}) // a failure shows as routes that never come
	}()
	return r, nil
}

func (r *Router) hear(u speaker.Update) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.heard = append(r.heard, u); r.routes[u.Prefix] == nil {
		r.routes[u.Prefix] = map[uint32]*route.Route{}
	}
	if r.routes[u.Prefix][u.ID] = u.Route; u.Route == nil {
		delete(r.routes[u.Prefix], u.ID)
	}
}

// Announce sends a route that the member learnt from a customer.
func (r *Router) Announce(p netip.Prefix, communities ...route.Community) error {
	return r.session.Send(speaker.Update{Prefix: p, Route: route.Make(r.member.Address, []uint32{r.member.ASN, customerASN}, communities...)})
}

// Withdraw takes a route back.
func (r *Router) Withdraw(p netip.Prefix) error { return r.session.Send(speaker.Update{Prefix: p}) }

// Via returns the next hops of the routes held for a prefix, in order.
func (r *Router) Via(p netip.Prefix) (hops []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, held := range r.routes[p] {
		hops = append(hops, held.NextHop())
	}
	slices.SortFunc(hops, netip.Addr.Compare)
	return hops
}

// Await waits until the router holds the routes of just these members, in order of address.
func (r *Router) Await(ctx context.Context, p netip.Prefix, via ...Member) error {
	return Await(ctx, r.member.Name+"'s routes to "+p.String(), func() bool {
		return slices.EqualFunc(r.Via(p), via, func(hop netip.Addr, m Member) bool { return hop == m.Address })
	})
}

// Heard returns every update so far for a prefix.
func (r *Router) Heard(p netip.Prefix) []speaker.Update {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.heard), func(u speaker.Update) bool { return u.Prefix != p })
}

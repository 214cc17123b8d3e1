package httpd

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/sys/clock"
)

// GateLimits bound what clients can make a public listener hold.
type GateLimits struct {
	// Strangers is how many connections may be open that have not been admitted.
	Strangers int
	// StrangerBytes is how much each of those may send.
	StrangerBytes int64
	// Grace is how long a stranger is safe from being dropped for a newer one.
	Grace time.Duration
	// PerMember is how many connections can be admitted under one name.
	PerMember int
}

// A Gate is a listener that bounds the connections of strangers. When they are at
// the limit, it drops the oldest of the source that has the most, so one source's
// flood displaces only itself. If that one is still young, this is a crowd and
// not a stall, and newcomers wait in the kernel's queue.
type Gate struct {
	net.Listener
	limits  GateLimits
	left    chan struct{} // signals that a stranger has gone
	dropped atomic.Uint64

	mu        sync.Mutex
	strangers int
	sources   map[netip.Prefix]*list.List // of *guest, oldest first
	members   map[string]int
}

// NewGate guards l.
func NewGate(l net.Listener, limits GateLimits) *Gate {
	return &Gate{Listener: l, limits: limits, left: make(chan struct{}, 1), sources: map[netip.Prefix]*list.List{}, members: map[string]int{}}
}

// Source is what one client can be taken to control: an IPv4 address, or an IPv6 /64.
func Source(remote string) netip.Prefix {
	address, _ := netip.ParseAddrPort(remote) // others share the zero source
	a := address.Addr().Unmap()
	source, _ := a.Prefix(min(a.BitLen(), 64))
	return source
}

// Accept returns the next connection once there is room for it.
func (g *Gate) Accept() (net.Conn, error) {
	conn, err := g.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &guest{Conn: conn, gate: g, source: Source(conn.RemoteAddr().String())}
	c.budget.Store(g.limits.StrangerBytes)
	for victim := g.enter(c); victim != nil; victim = g.enter(c) {
		if wait := g.limits.Grace - time.Since(victim.arrived); wait > 0 {
			clock.Pause(context.Background(), wait, g.left)
			continue
		}
		g.dropped.Add(1)
		_ = victim.Close()
	}
	return c, nil
}

// enter adds c, or returns the stranger that should make room.
func (g *Gate) enter(c *guest) (victim *guest) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.strangers >= g.limits.Strangers {
		most := 0
		for _, queue := range g.sources {
			if oldest := queue.Front().Value.(*guest); queue.Len() > most || queue.Len() == most && oldest.arrived.Before(victim.arrived) {
				most, victim = queue.Len(), oldest
			}
		}
		return victim
	}
	if g.sources[c.source] == nil {
		g.sources[c.source] = list.New()
	}
	g.strangers++
	c.arrived, c.place = time.Now(), g.sources[c.source].PushBack(c)
	return nil
}

// forget needs the lock.
func (g *Gate) forget(c *guest) {
	if c.member != "" {
		if g.members[c.member]--; g.members[c.member] == 0 {
			delete(g.members, c.member)
		}
	}
	if c.place != nil {
		if g.sources[c.source].Remove(c.place); g.sources[c.source].Len() == 0 {
			delete(g.sources, c.source)
		}
		g.strangers--
		clock.Wake(g.left)
	}
	c.member, c.place = "", nil
}

// Counts returns the strangers now, and how many have been dropped for want of room.
func (g *Gate) Counts() (strangers int, dropped uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.strangers, g.dropped.Load()
}

// A guest is a connection that came through a Gate.
type guest struct {
	net.Conn
	gate     *Gate
	source   netip.Prefix
	arrived  time.Time
	budget   atomic.Int64
	admitted atomic.Bool

	// The gate's lock guards these.
	place  *list.Element
	member string
}

var errTalkative = errors.New("a stranger sent more than the limit")

func (c *guest) Read(p []byte) (int, error) {
	if c.admitted.Load() {
		return c.Conn.Read(p)
	}
	left := c.budget.Load()
	if left <= 0 {
		return 0, errTalkative
	}
	n, err := c.Conn.Read(p[:min(int64(len(p)), left)])
	c.budget.Add(-int64(n))
	return n, err
}

func (c *guest) Close() error {
	c.gate.mu.Lock()
	c.gate.forget(c)
	c.gate.mu.Unlock()
	return c.Conn.Close()
}

type guestKey struct{}

func withGuest(ctx context.Context, conn net.Conn) context.Context {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if c, ok := conn.(*guest); ok {
		return context.WithValue(ctx, guestKey{}, c)
	}
	return ctx
}

// Admit lifts a stranger's limits from the connection of a request that has proved
// to be member's. It reports false if member has too many connections already.
func Admit(r *http.Request, member string) bool {
	c, ok := r.Context().Value(guestKey{}).(*guest)
	if !ok || c.admitted.Load() {
		return true
	}
	g := c.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if c.place == nil || g.members[member] >= g.limits.PerMember {
		return false
	}
	g.forget(c)
	c.member = member
	g.members[member]++
	c.admitted.Store(true)
	return true
}

package httpd

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A door is a listener whose connections are pipes, from addresses of the test's choosing.
type door struct {
	net.Listener
	next net.Conn
}

func (d *door) Accept() (net.Conn, error) { return d.next, nil }

type pipe struct {
	net.Conn
	from netip.AddrPort
}

func (p pipe) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(p.from) }

type visitor struct{ inside, outside net.Conn }

func arrive(g *Gate, from string) visitor {
	inside, outside := net.Pipe()
	g.Listener.(*door).next = pipe{inside, netip.AddrPortFrom(netip.MustParseAddr(from), 1)}
	return visitor{Must(g.Accept()), outside}
}

func (v visitor) dropped() bool { return v.outside.SetDeadline(time.Time{}) != nil }

func (v visitor) admit(t *testing.T, name string) bool {
	return Admit(new(http.Request).WithContext(withGuest(t.Context(), v.inside)), name)
}

var testLimits = GateLimits{Strangers: 10, StrangerBytes: 100, Grace: time.Second, PerMember: 2}

func TestAFloodDisplacesOnlyItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, began := NewGate(new(door), testLimits), time.Now()
		member, slow := arrive(g, "2001:db8::1"), arrive(g, "192.0.2.1")
		member.admit(t, "alice")
		first := arrive(g, "2001:db8::2")
		for i := range 98 {
			arrive(g, netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 15: byte(i)}).String())
		}
		strangers, dropped := g.Counts()
		if member.dropped() || slow.dropped() || !first.dropped() || strangers != 10 || dropped != 90 || time.Since(began) != 10*time.Second {
			t.Errorf("%d strangers and %d dropped, after %v", strangers, dropped, time.Since(began))
		}
	})
}

func TestACrowdWaitsAndNobodyIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewGate(new(door), testLimits)
		for range 100 {
			v := arrive(g, "192.0.2.1")
			time.AfterFunc(900*time.Millisecond, func() { _ = v.inside.Close() })
			if strangers, dropped := g.Counts(); strangers > 10 || dropped > 0 {
				t.Fatalf("%d strangers, %d dropped", strangers, dropped)
			}
		}
		time.Sleep(time.Second)
	})
}

func TestOnlyAFewConnectionsOfAMemberMaySendMuch(t *testing.T) {
	g := NewGate(new(door), testLimits)
	var all []visitor
	for i, want := range []int{1000, 1000, 100, 1000} {
		if i == 3 {
			Check(t, all[0].inside.Close())
		}
		v := arrive(g, "192.0.2.1")
		all = append(all, v)
		admitted := v.admit(t, "alice")
		go func() {
			_, _ = v.outside.Write(make([]byte, 1000))
			_ = v.outside.Close()
		}()
		if data, err := io.ReadAll(v.inside); len(data) != want || admitted == errors.Is(err, errTalkative) {
			t.Errorf("connection %d: %d bytes, %v", i, len(data), err)
		}
	}
	Check(t, all[2].inside.Close())
}

func TestALimiterStaysSmall(t *testing.T) {
	var l Limiter[int]
	now := time.Now()
	for key := range 3 * maxBuckets {
		if !l.Allow(key, 1, 1, now) || l.Allow(key, 1, 1, now) || len(l.buckets) > maxBuckets {
			t.Fatalf("at key %d, with %d buckets", key, len(l.buckets))
		}
	}
}

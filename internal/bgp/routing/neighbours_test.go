package routing

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func (w *world) wantVia(t *testing.T, e Exit, want string) {
	t.Helper()
	if got := describe(w.ChooseVia(destination, e).Legs[0]); !strings.Contains(got, want) {
		t.Errorf("through %v: %s; want %s", e, got, want)
	}
}

func TestAVirtualAddressTakesThePathOfItsHolder(t *testing.T) {
	w, virtual := newSite(), Neighbour{addr("192.0.2.254"), "up0"}
	w.announce("192.0.2.1 1", "192.0.2.3 3")
	w.route(everything, virtual)
	w.want(t, 1, "")
	for _, n := range []byte{1, 3} {
		w.Apply(Batch{Neighbours: []NeighbourEntry{{virtual, mac(n)}}})
		w.want(t, 1, "["+string('0'+rune(n))+"]")
		w.wantVia(t, exits["a"], "[1]")
		w.wantVia(t, exits["c"], "[3]")
	}
	// A new card in a.
	w.Apply(Batch{Neighbours: []NeighbourEntry{{a, mac(9)}}})
	w.wantVia(t, exits["stranger"], "[1]")
	w.wantVia(t, exits["a"], "no feed")
}

func TestACrowdEvictsNoGateway(t *testing.T) {
	w := newSite()
	w.route(everything, a)
	w.announce("192.0.2.1 1", "198.51.100.1 2")
	for i := range 3 * maxAddresses {
		n := Neighbour{netip.AddrFrom16([16]byte{0xfd, 13: byte(i >> 16), byte(i >> 8), byte(i)}), "up0"}
		// Some hosts are behind the gateway's own MAC.
		if w.Apply(Batch{Neighbours: []NeighbourEntry{{n, [6]byte{4, byte(i >> 16), byte(i >> 8), byte(i)}}}}); i%100 == 0 {
			w.Apply(Batch{Neighbours: []NeighbourEntry{{n, mac(1)}}})
		}
	}
	if n, mates := len(w.neighbours.hosts), len(w.neighbours.addresses[exits["a"]]); n > maxAddresses+10 || mates > maxMACAddresses {
		t.Errorf("%d addresses, %d of them with one MAC", n, mates)
	}
	w.wantVia(t, exits["a"], "[1]")
	w.wantVia(t, exits["b"], "[2]")
}

func TestUplinks(t *testing.T) {
	w := newSite()
	want := func(names ...string) []string {
		t.Helper()
		if w.Resolve(1<<20, 1, w.canvas); !slices.Equal(w.Uplinks(), names) {
			t.Errorf("%v; want %v", w.Uplinks(), names)
		}
		return w.Uplinks()
	}
	first := want("wg0")
	w.Apply(Batch{Routes: []KernelRoute{{Op: Elsewhere, Prefix: everything, Via: []Neighbour{b}}}})
	w.route(destination, ppp)
	w.route(destination, lan)
	second := want("ppp0", "up1", "wg0")
	w.SetStatic([]Static{{Prefix: destination, Path: seq(1)}})
	want("ppp0", "up0", "up1", "wg0")
	w.Apply(Batch{Links: []Link{{Name: "ppp0", Gone: true}}})
	want("up0", "up1", "wg0")
	if got := strings.Join(slices.Concat(first, second), " "); got != "wg0 ppp0 up1 wg0" {
		t.Errorf("earlier results became %s", got)
	}
}

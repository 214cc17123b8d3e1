//go:build linux

package bpf

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/probe/frame"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var upstream = [6]byte{2, 0, 0, 0, 0, 1}

// toward addresses a frame to a neighbour.
func toward(mac [6]byte, f []byte) []byte { return slices.Concat(mac[:], f[6:]) }

// oneProbe returns the stamped packets of one probe, which are like the given one.
func oneProbe(t *testing.T, p *pair, route RouteID, f []byte) (token uint64, packets [][]byte) {
	p.carry(t, route)
	token, p.next = p.next, p.next+1
	p.Enqueue(route, tagNumber(token).Fragments(), token)
	for len(drain(t, p.Drain)) == 0 {
		packets = append(packets, run(t, p.Program(), toward(upstream, f)))
	}
	if route == wholeRoute {
		return token, packets[len(packets)-1:]
	}
	return token, packets[len(packets)-6:]
}

func TestAProbeDepartsOnlyWholeAndByOneWay(t *testing.T) {
	Kernel(t)
	pin(t, 0)
	p := newPair(t)
	egress, public := Must(p.EgressProgram()), netip.MustParseAddr("203.0.113.1")
	masquerade := func(f []byte) []byte { return edit(f, func(ip frame.IPv4) { copy(ip[12:], public.AsSlice()) }) }
	for name, c := range map[string]struct {
		router func(packets [][]byte) [][]byte
		source netip.Addr // unset if the probe must not count
	}{
		"forwarded":  {func(ps [][]byte) [][]byte { return ps }, source},
		"duplicated": {func(ps [][]byte) [][]byte { return append(ps, ps...) }, source},
		"translated": {func(ps [][]byte) [][]byte {
			for i := range ps {
				ps[i] = masquerade(ps[i])
			}
			return ps
		}, public},
		"the first dropped":        {router: func(ps [][]byte) [][]byte { return ps[1:] }},
		"one dropped":              {router: func(ps [][]byte) [][]byte { return slices.Delete(ps, 3, 4) }},
		"reordered":                {router: func(ps [][]byte) [][]byte { ps[1], ps[2] = ps[2], ps[1]; return ps }},
		"one to another neighbour": {router: func(ps [][]byte) [][]byte { ps[2] = toward([6]byte{2, 9}, ps[2]); return ps }},
		"one on another flow":      {router: func(ps [][]byte) [][]byte { ps[2] = masquerade(ps[2]); return ps }},
		"one fragmented": {router: func(ps [][]byte) [][]byte {
			ps[5] = edit(ps[5], func(ip frame.IPv4) { ip[6] = 0x20 })
			return ps
		}},
		"its IDs on packets to another host": {router: func(ps [][]byte) [][]byte {
			for i := range ps {
				ps[i] = edit(ps[i], func(ip frame.IPv4) { ip[19]++ })
			}
			return ps
		}},
	} {
		token, packets := oneProbe(t, p, fragmentRoute, packet(1))
		for _, f := range c.router(packets) {
			if out := run(t, egress, f); !slices.Equal(out, f) {
				t.Errorf("%s: the packet was changed", name)
			}
		}
		var want []Departure
		if c.source.IsValid() {
			want = []Departure{{Token: token, MAC: upstream, Source: c.source, Protocol: 17, Port: 443, TTL: 64}}
		}
		if got := drain(t, p.DrainDepartures); !slices.Equal(got, want) {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestEveryCarrierDepartsButNotLate(t *testing.T) {
	Kernel(t)
	pin(t, 0)
	p := newPair(t)
	egress := Must(p.EgressProgram())
	packet6 := frame.UDP(netip.MustParseAddrPort("[2001:db8::7]:1"), netip.AddrPortFrom(destination6, 443), 100)
	for _, route := range []RouteID{fragmentRoute, wholeRoute} {
		for _, f := range [][]byte{packet(1), packet6, tagged(packet(1), 0x81, 0, 0, 5)} {
			for _, how := range []string{"stamped", "sent by the daemon", "late"} {
				Check(t, p.SetClock(0))
				token, packets := oneProbe(t, p, route, f)
				switch how {
				case "sent by the daemon":
					to := map[bool]netip.Addr{false: destination, true: destination6}[len(f) == len(packet6) && f[12] == 0x86]
					p.Await(to, tagNumber(token).Fragments(), route == wholeRoute, token+1000)
					token += 1000
				case "late":
					Check(t, p.SetClock(2*time.Hour))
				}
				for _, f := range packets {
					run(t, egress, f)
				}
				if got := drain(t, p.DrainDepartures); (len(got) == 1 && got[0].Token == token) == (how == "late") {
					t.Errorf("route %d, frame %x, %s: %+v", route, f[12:14], how, got)
				}
			}
		}
	}
}

func TestTheEgressProgramSeesWhatTheKernelDid(t *testing.T) {
	Tools(t, "nft")
	enter(t)
	p := newPair(t)
	veth(t, "wire", "in")
	veth(t, "up0", "far")
	tun(t, "ppp0")
	Check(t, os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0))
	for name, address := range map[string]string{"in": "192.0.2.1/24", "up0": "203.0.113.1/25", "ppp0": "203.0.113.129/32"} {
		Check(t, netlink.AddrAdd(Must(netlink.LinkByName(name)), Must(netlink.ParseAddr(address))))
	}
	up0, gateway := Must(FindInterface("up0")).Index, net.ParseIP("203.0.113.2")
	Check(t, netlink.NeighAdd(&netlink.Neigh{LinkIndex: up0, IP: gateway, HardwareAddr: upstream[:], State: netlink.NUD_PERMANENT}))
	Check(t, exec.Command("nft", "add table ip t; add chain ip t c { type nat hook postrouting priority 100; masquerade; }").Run())
	send, in := sender(t, "wire"), [6]byte(Must(netlink.LinkByName("in")).Attrs().HardwareAddr)
	for i, c := range []struct {
		route netlink.Route
		mode  Mode
		want  Departure
	}{
		{netlink.Route{LinkIndex: up0, Gw: gateway}, Auto, Departure{Interface: "up0", MAC: upstream, Source: netip.MustParseAddr("203.0.113.1")}},
		{netlink.Route{LinkIndex: Must(FindInterface("ppp0")).Index}, Clsact, Departure{Interface: "ppp0", Source: netip.MustParseAddr("203.0.113.129")}},
	} {
		c.route.Dst, c.want.Token, c.want.Protocol, c.want.Port = network(everything), uint64(i), 17, 443
		c.want.TTL, c.want.Payload = 63, hello
		Check(t, netlink.RouteReplace(&c.route))
		synced(t)(p.Sync(Placement{Inside: []string{"in"}, Uplinks: []string{"up0", "ppp*"}, Mode: c.mode}))
		var got []Departure
		eventually(t, "a departure", func() bool {
			if p.Queued(fragmentRoute) == 0 {
				p.Enqueue(fragmentRoute, tagNumber(uint64(i)).Fragments(), uint64(i))
			}
			send(toward(in, greeting(packet(uint16(1+i)))))
			got = slices.DeleteFunc(drain(t, p.DrainDepartures), func(d Departure) bool { return d.Token != c.want.Token })
			return len(got) > 0
		})
		if got[0] != c.want {
			t.Errorf("got %+v, want %+v", got[0], c.want)
		}
	}
}

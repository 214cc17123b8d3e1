package promise

import (
	"io"
	"net"
	"net/netip"
	"os"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/e2e/internal/island"
	"github.com/routeproof/routeproof/internal/bgp/bmpgen"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// inject opens a BGP session to a producer's router, as its upstream.
func inject(s *island.Site) (conn net.Conn) {
	hello := Must(bgp.NewBGPOpenMessage(island.ASReplay, 0, netip.MustParseAddr("198.18.7.3"), []bgp.OptionParameterInterface{
		bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{
			bgp.NewCapMultiProtocol(bgp.RF_IPv4_UC), bgp.NewCapMultiProtocol(bgp.RF_IPv6_UC), bgp.NewCapFourOctetASNumber(island.ASReplay),
		}),
	}))
	Check(s.T, s.Do(func() (err error) {
		conn, err = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(198, 18, 7, 3)}}).Dial("tcp", s.Address+":179")
		return err
	}))
	s.T.Cleanup(func() { _ = conn.Close() })
	Must(conn.Write(append(Must(hello.Serialize()), Must(bgp.NewBGPKeepAliveMessage().Serialize())...)))
	go func() { _, _ = io.Copy(io.Discard, conn) }()
	return conn
}

// A dealtTrace deals the peers of a public trace of updates between the two producers.
type dealtTrace struct {
	conns   [2]net.Conn
	updates [2][][]byte
}

func newReplay(i *island.Island) *dealtTrace {
	file := Must(os.Open(Data(i.T, "mrt/ris-updates.20160811.1600.gz")[0]))
	defer file.Close()
	reader := Must(rib.NewReader(file))
	for reader.KeepTags = true; reader.Next() == nil; {
	}
	r, producers := &dealtTrace{conns: [2]net.Conn{inject(i.R), inject(i.X)}}, [2]*island.Site{i.R, i.X}
	dealt := map[netip.Addr]int{}
	for _, e := range reader.Events {
		if _, known := dealt[e.Peer.Address]; !known {
			dealt[e.Peer.Address] = len(dealt) % 2
		}
		if n := dealt[e.Peer.Address]; e.Kind != rib.PeerDown {
			hops := bmpgen.NextHops{netip.AddrFrom4([4]byte{198, 18, byte(producers[n].Link), 77}), netip.MustParseAddr(producers[n].IPv6(77))}
			r.updates[n] = append(r.updates[n], bmpgen.Update(hops, Must(route.FromEvent(e)).Prepend(island.ASReplay), e.Prefix))
		}
	}
	if total := len(r.updates[0]) + len(r.updates[1]); total != 39256+1956 {
		i.T.Fatalf("the trace has %d updates", total)
	}
	return r
}

// play sends one of some equal parts.
func (r *dealtTrace) play(part, parts int) {
	for n, updates := range r.updates {
		buffers := net.Buffers(append([][]byte{}, updates[part*len(updates)/parts:(part+1)*len(updates)/parts]...))
		Must(buffers.WriteTo(r.conns[n]))
	}
}

package harness

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/ribgen"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// Far holds the prefixes of these tests. Their traffic ends at p.
const Far = "198.18.128.0/17"

func FarPrefix(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, 198<<24|18<<16|128<<8|uint32(2*i)))), 31)
}

// FarLab learns n prefixes from an MRT file. Every second one crosses p.
func FarLab(t *testing.T, n int, extra, tables string) *Lab {
	Tools(t, "ip")
	var table []byte
	for i := range n {
		path := rib.Path("").Add(rib.Sequence, ASE, ASR, uint32(ASP+i%2), uint32(70000+i))
		table = append(table, ribgen.Route{Prefixes: []netip.Prefix{FarPrefix(i)}, NextHop: lab.Address("e", "v"), Path: path}.MRT()...)
	}
	feed := "\n[[feed]]\ntype = \"mrt\"\npath = \"" + Write(t, t.TempDir(), "table.mrt", string(table)) + "\"\n"
	l := StartLab(t, 1, lab.Settings{Dynamic: true, Tables: feed + tables, Extra: map[string]string{"verifier": extra}})
	l.Run("lab exec r -- ip route add " + Far + " via 198.18.3.2")
	for _, node := range []string{"p", "x"} {
		l.Run("lab exec " + node + " -- ip route add blackhole " + Far)
	}
	return l
}

// Spray sends 40 packets every 5 ms to the prefix that pick draws, until the test ends.
func (l *Lab) Spray(pick func(*rand.Rand) int) {
	var conn *net.UDPConn
	Check(l.T, l.Do("src", func() (err error) {
		conn, err = net.ListenUDP("udp4", nil)
		return err
	}))
	go func() {
		defer conn.Close()
		random := rand.New(rand.NewPCG(1, 1))
		for i := 0; i < 40_000 && l.T.Context().Err() == nil; i++ {
			to := netip.AddrPortFrom(FarPrefix(pick(random)).Addr(), 9)
			for range 40 {
				_, _ = conn.WriteToUDPAddrPort([]byte("traffic"), to)
			}
			time.Sleep(5 * time.Millisecond)
		}
	}()
}

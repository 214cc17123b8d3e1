package feed

import (
	"bytes"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A deafConn plays a stream, and takes whatever is written to it.
type deafConn struct {
	net.Conn
	stream io.Reader
}

func (c deafConn) Read(p []byte) (int, error)     { return c.stream.Read(p) }
func (deafConn) Write(p []byte) (int, error)      { return len(p), nil }
func (deafConn) Close() error                     { return nil }
func (deafConn) SetReadDeadline(time.Time) error  { return nil }
func (deafConn) SetWriteDeadline(time.Time) error { return nil }

// FuzzSession plays a router's whole side of a BGP session.
func FuzzSession(f *testing.F) {
	router := netip.MustParseAddr("192.0.2.1")
	open := Must(bgp.NewBGPOpenMessage(64496, 90, router, []bgp.OptionParameterInterface{
		bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{
			bgp.NewCapFourOctetASNumber(64496),
			bgp.NewCapAddPath([]*bgp.CapAddPathTuple{bgp.NewCapAddPathTuple(bgp.RF_IPv6_UC, bgp.BGP_ADD_PATH_SEND)}),
		}),
	}))
	withdrawal := append(bytes.Repeat([]byte{0xff}, 16), 0, 27, bgp.BGP_MSG_UPDATE, 0, 4, 24, 198, 51, 100, 0, 0)
	sound := slices.Concat(Must(open.Serialize()), Must(bgp.NewBGPKeepAliveMessage().Serialize()), withdrawal)
	f.Add(sound)
	f.Add(Must(bgp.NewBGPNotificationMessage(bgp.BGP_ERROR_CEASE, 2, nil).Serialize()))
	f.Fuzz(func(t *testing.T, stream []byte) {
		batches := make(chan routing.Batch, 1+len(stream)/bgp.BGP_HEADER_LENGTH)
		c := Config{LocalASN: 64496, PeerASN: 64496, RouterID: config.Addr{Addr: router}, HoldTime: duration(time.Minute)}
		if New(c, routing.FirstFeed, batches, slog.New(slog.DiscardHandler)).receive(t.Context(), deafConn{stream: bytes.NewReader(stream)}) == nil {
			t.Fatal("the stream ended, and the session did not")
		}
		if bytes.Equal(stream, sound) && len(batches) != 2 { // the withdrawal, and the end
			t.Fatalf("a sound session gave %d batches", len(batches))
		}
		for close(batches); len(batches) > 0; {
			for _, e := range (<-batches).Events {
				if e.Prefix != e.Prefix.Masked() {
					t.Fatalf("%s has host bits", e.Prefix)
				}
			}
		}
	})
}

package feed

import (
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/ribgen"
	"github.com/routeproof/routeproof/internal/ops/config"
)

func TestASteadyBMPStreamIsNotStale(t *testing.T) {
	t.Parallel()
	const limit, messages = time.Second, 30
	ours, routers := net.Pipe()
	go func() {
		defer routers.Close()
		m := ribgen.Route{Prefixes: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, NextHop: netip.IPv4Unspecified(), Path: rib.Path("").Add(rib.Sequence, 1)}.BMP()
		stream := slices.Repeat(m, messages)
		// Every write ends inside a message.
		for part := range slices.Chunk(stream, len(m)+1) {
			_, _ = routers.Write(part)
			time.Sleep(2 * limit / messages)
		}
	}()
	heard := 0
	f := NewTap(Config{StaleAfter: &config.Duration{Duration: limit}}, func(u Update) { heard += len(u.Events) }, slog.New(slog.DiscardHandler))
	if (&station{Feed: f}).serve(t.Context(), ours, netip.IPv4Unspecified(), 0); heard != messages {
		t.Errorf("%d of %d routes came before it hung up", heard, messages)
	}
}

package loadgen

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var anyPort = netip.MustParseAddrPort("127.0.0.1:0")

func startSink(t *testing.T) netip.AddrPort { return startSinkAt(t, anyPort) }

func startSinkAt(t *testing.T, address netip.AddrPort) netip.AddrPort {
	sink := Must(Listen(address))
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		Must(sink.Serve(ctx, time.Minute))
	}()
	t.Cleanup(func() { cancel(); <-done })
	return sink.Address()
}

func options(to netip.AddrPort, rate string) Options {
	o := Options{To: to, Duration: 400 * time.Millisecond, Sizes: Must(ParseSizes("IMIX")), Flows: 8, Burst: 32}
	Must(0, o.SetRate(rate))
	return o
}

func TestEverythingArrivesAtNoMoreThanTheRate(t *testing.T) {
	to := startSink(t)
	for _, c := range []struct{ tcp, heavy bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
		o := options(to, "4 Mbit")
		o.TCP, o.HeavyTail = c.tcp, c.heavy
		r := Must(Send(t.Context(), o))
		if r.SentBytes == 0 || r.ReceivedBytes != r.SentBytes || r.BitsPerSecond > 6e6 || r.Latency.Samples == 0 || (r.Flows > 8) != c.heavy {
			t.Errorf("%+v: %+v", c, r)
		}
		if mean := r.SentBytes / r.SentPackets; !c.tcp && (r.Loss != 0 || mean < 150 || mean > 600) {
			t.Errorf("%+v: mean size %d, loss %v", c, mean, r.Loss)
		}
	}
}

// relay passes datagrams between sources and a sink. Of every ten data packets,
// it drops the fourth, and swaps the seventh with the eighth.
func relay(t *testing.T, sink netip.AddrPort) netip.AddrPort {
	conn := Must(net.ListenUDP("udp4", net.UDPAddrFromAddrPort(anyPort)))
	_ = conn.SetReadBuffer(4 << 20)
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		var held []byte
		var control netip.AddrPort
		for buffer := make([]byte, 2000); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			switch m, _ := parseMessage(buffer[:n]); {
			case from == sink:
				_, _ = conn.WriteToUDPAddrPort(buffer[:n], control)
			case m.kind != kindData:
				control = from
				_, _ = conn.WriteToUDPAddrPort(buffer[:n], sink)
			case m.b%10 == 6:
				held = slices.Clone(buffer[:n])
			case m.b%10 != 3:
				if _, _ = conn.WriteToUDPAddrPort(buffer[:n], sink); m.b%10 == 7 {
					_, _ = conn.WriteToUDPAddrPort(held, sink)
				}
			}
		}
	}()
	return netip.MustParseAddrPort(conn.LocalAddr().String())
}

func TestLossAndReorderingAreCounted(t *testing.T) {
	o := options(relay(t, startSink(t)), "0.3kpps")
	o.Flows, o.Duration = 1, time.Second
	r := Must(Send(t.Context(), o))
	lost, swapped := (r.SentPackets+6)/10, (r.SentPackets+2)/10
	if r.SentPackets%10 == 7 {
		lost++ // still held
	}
	if r.SentPackets < 10 || r.ReceivedPackets != r.SentPackets-lost || r.Reordered != swapped || r.Loss < 0.05 {
		t.Errorf("want %d lost and %d swapped: %+v", lost, swapped, r)
	}
}

func TestSendsOnlyToASinkAndStopsByItself(t *testing.T) {
	stranger := Must(net.ListenUDP("udp4", net.UDPAddrFromAddrPort(anyPort)))
	defer stranger.Close()
	if _, err := Send(t.Context(), options(netip.MustParseAddrPort(stranger.LocalAddr().String()), "max")); err == nil || !strings.Contains(err.Error(), "no sink answers") {
		t.Errorf("to a stranger: %v", err)
	}
	Check(t, stranger.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
	for buffer := make([]byte, 2000); ; {
		if n, err := stranger.Read(buffer); err != nil {
			break
		} else if m, _ := parseMessage(buffer[:n]); m.kind != kindQuery {
			t.Fatalf("the stranger got %+v", m)
		}
	}
	Must(Must(Listen(anyPort)).Serve(t.Context(), time.Millisecond))

	for _, change := range []func(*Options){
		func(o *Options) { o.To = netip.AddrPort{} },
		func(o *Options) { o.Duration = 0 },
		func(o *Options) { o.Flows = MaxFlows + 1 },
		func(o *Options) { o.Sizes = []int{63} },
		func(o *Options) { o.TCP = true },
	} {
		o := options(netip.MustParseAddrPort(stranger.LocalAddr().String()), "5pps")
		change(&o)
		if _, err := Send(t.Context(), o); !errors.As(err, new(OptionError)) {
			t.Errorf("%+v: %v", o, err)
		}
	}
}

func TestPercentiles(t *testing.T) {
	var samples []time.Duration
	for i := range time.Duration(200) {
		samples = append(samples, (200-i)*time.Microsecond)
	}
	if got := newLatency(samples); got != (Latency{200, 100, 180, 198, 200}) {
		t.Errorf("%+v", got)
	}
}

func FuzzParsers(f *testing.F) {
	f.Add(message{kindTotals, 1, 2, 3, 4}.bytes())
	f.Add([]byte("1.5 Gbps"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, ok := parseMessage(data); ok && !bytes.Equal(m.bytes(), data[:messageSize]) {
			t.Fatalf("%x read as %+v", data, m)
		}
		var o Options
		if o.SetRate(string(data)) == nil && !(o.PacketsPerSecond+o.BitsPerSecond <= 1e12) {
			t.Fatalf("%q read as %+v", data, o)
		}
		if sizes, err := ParseSizes(string(data)); err == nil && len(sizes) == 0 {
			t.Fatalf("%q read as no size", data)
		}
	})
}

func TestIPv6(t *testing.T) {
	o := options(startSinkAt(t, netip.MustParseAddrPort("[::1]:0")), "1 Mbit")
	o.Sizes = []int{64}
	for _, o.TCP = range []bool{false, true} {
		r := Must(Send(t.Context(), o))
		if r.SentBytes == 0 || r.ReceivedBytes != r.SentBytes || r.Latency.Samples == 0 || !o.TCP && r.SentBytes != 80*r.SentPackets {
			t.Errorf("%+v", r)
		}
	}
}

func TestAPacerWaitsForAWholeBurst(t *testing.T) {
	// The burst is longer than the backlog that the pacer otherwise keeps.
	began := time.Now()
	p := pacer{rate: 100, then: began}
	if n := p.take(t.Context(), 10, 10); n != 10 || time.Since(began) < 100*time.Millisecond {
		t.Errorf("%d packets after %v", n, time.Since(began))
	}
}

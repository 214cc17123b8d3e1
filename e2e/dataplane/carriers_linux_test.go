package dataplane

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/loadgen"
)

func staticRoute(prefix, lines string) string {
	return fmt.Sprintf("\n[[route]]\nprefix = %q\nas_path = [%d, %d, %d]\n%s\n", prefix, ASE, ASR, ASP, lines)
}

const clampedOption = "carrier = \"option\"\npath_mtu = 1500\nclamp_mss = true"

func routeTo(s status.Status, prefix string) status.Route {
	if i := slices.IndexFunc(s.Routes, func(r status.Route) bool { return r.Prefix.String() == prefix }); i >= 0 {
		return s.Routes[i]
	}
	return status.Route{}
}

// awaitEach waits for each of a verifier's routes in turn, and returns them as they were when done first accepted them.
func awaitEach(l *Lab, node, what string, done func(status.Route) bool, prefixes ...string) []status.Route {
	l.T.Helper()
	routes := make([]status.Route, len(prefixes))
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		s, waiting := Must(status.Fetch(l.T.Context(), status.DefaultAddress, l.Dialer(node))), false
		for i, prefix := range prefixes {
			if routes[i].State == "" || !done(routes[i]) {
				routes[i] = routeTo(s, prefix)
			}
			waiting = waiting || !done(routes[i])
		}
		if !waiting {
			return routes
		}
		if time.Now().After(deadline) {
			l.T.Fatalf("gave up waiting for %s on %s: %+v", what, node, routes)
		}
	}
}

func isOK(r status.Route) bool       { return r.State == status.OK }
func isAlerting(r status.Route) bool { return r.State.Alerting() }

func transfer(l *Lab, to netip.Addr) *atomic.Int64 { return transferChunks(l, "src", to, 4000) }

// transferChunks streams known bytes from a node to an address of dst, over four TCP
// connections, and checks each as it arrives. It returns their count so far.
func transferChunks(l *Lab, from string, to netip.Addr, chunk int64) *atomic.Int64 {
	var received atomic.Int64
	var running sync.WaitGroup
	var listener net.Listener
	Check(l.T, l.Do("dst", func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(to, 0).String())
		return err
	}))
	defer listener.Close()
	l.T.Cleanup(running.Wait)
	for range 4 {
		out, in := Must(l.Dialer(from)(l.T.Context(), "tcp", listener.Addr().String())), Must(listener.Accept())
		l.T.Cleanup(func() { _, _ = out.Close(), in.Close() })
		running.Go(func() {
			data := make([]byte, chunk)
			for stream := rand.NewChaCha8([32]byte{}); l.T.Context().Err() == nil; time.Sleep(12 * time.Millisecond) {
				_, _ = stream.Read(data)
				_, _ = out.Write(data)
			}
		})
		running.Go(func() {
			got, want := make([]byte, chunk), make([]byte, chunk)
			for stream := rand.NewChaCha8([32]byte{}); ; received.Add(chunk) {
				_, _ = stream.Read(want)
				if _, err := io.ReadFull(in, got); l.T.Context().Err() != nil {
					return
				} else if err != nil || !bytes.Equal(got, want) {
					l.T.Errorf("the transfer to %s broke or was damaged after %d bytes: %v", to, received.Load(), err)
					return
				}
			}
		})
	}
	return &received
}

func wantProgress(l *Lab, when string, transfers ...*atomic.Int64) {
	l.T.Helper()
	for _, received := range transfers {
		before := received.Load()
		Eventually(l.T, "the transfers to go on "+when, func() bool { return received.Load() > before+100_000 })
	}
}

func TestEveryCarrierUnderTCP(t *testing.T) {
	const option6, off = "2001:db8:19::20/128", "2001:db8:77::/48"
	prefixes := []string{lab.Prefix6.String(), lab.Prefix.String(), option6}
	l := StartLab(t, 1, lab.Settings{
		IPv6: true, Carrier: protocol.CarrierFlowLabel, ProbeRate: 25,
		Tables: staticRoute(lab.Prefix.String(), clampedOption) + staticRoute(option6, clampedOption) + staticRoute(off, ""),
	})
	Tools(t, "ip")
	l.Run("lab exec dst -- ip address add 2001:db8:19::20/64 dev to-p")
	transfers := []*atomic.Int64{transfer(l, lab.Sink6.Addr()), transfer(l, lab.Sink.Addr()), transfer(l, netip.MustParsePrefix(option6).Addr())}
	for i, r := range awaitEach(l, "v", "ok", func(r status.Route) bool { return isOK(r) && r.Coverage > 0.7 }, prefixes...) {
		if r.Carrier != []string{"flow-label", "option", "option"}[i] || slices.ContainsFunc(r.Provers, func(p status.Prover) bool { return 10*p.Valid < 9*p.Sent }) {
			t.Errorf("%+v", r)
		}
	}
	if r := routeTo(l.CLIStatus(), off); r.State != status.Unverified || !strings.Contains(r.Reason, "IPv6 has no ID field") {
		t.Errorf("with no carrier: %+v", r)
	}
	// Clamping has made room in full segments.
	Check(t, l.Capture(t.Context(), "e", "v", func(ip frame.IPv4, _ time.Duration) bool {
		p, _ := frame.ParseIP(ip)
		if len(ip) > 1400 && (len(ip) != 1500 || p.Tags != 1) {
			t.Errorf("a segment of %d bytes has %d tags", len(ip), p.Tags)
		}
		return len(ip) <= 1400
	}))
	l.WantNoAlert()

	for i, c := range []struct {
		fault string
		want  status.Fault
	}{{"divert", status.Loss}, {"insert", status.WrongPredecessor}, {"launder", status.WrongRoute}} {
		if i > 0 {
			l.Run("lab fault none")
			awaitEach(l, "v", "recovery", isOK, prefixes...)
		}
		l.Run("lab fault " + c.fault)
		for _, r := range awaitEach(l, "v", "an alert on "+c.fault, isAlerting, prefixes...) {
			if r.Fault != c.want || !slices.Equal(r.Suspects, []uint32{ASE, ASR}) {
				t.Errorf("%s, on %s by %s: %s %v (%s)", c.fault, r.Prefix, r.Carrier, r.Fault, r.Suspects, r.Reason)
			}
		}
		wantProgress(l, "under "+c.fault, transfers...)
	}

	// A narrower link further on: the senders learn its MTU, and so must the verifier.
	l.Run("lab fault none")
	l.Run("lab exec r -- ip link set to-p mtu 1400")
	awaitEach(l, "v", "the lower MTU", func(r status.Route) bool { return r.PathMTU == 1400 }, prefixes[1:]...)
	wantProgress(l, "through the narrower link", transfers...)
	awaitEach(l, "v", "lower coverage", func(r status.Route) bool { return r.Coverage < 0.75 }, prefixes[1:]...)
}

// sendLoad sends UDP from src for a second, beside the lab's own traffic.
func sendLoad(l *Lab, to netip.AddrPort) (report loadgen.Report) {
	out := Must(l.CLI(strings.Fields("lab exec src -- routeproof loadgen source --json --quiet --duration 1s --rate 2000pps --size 200 --to " + to.String())...).Output())
	Check(l.T, json.Unmarshal(out, &report))
	return report
}

func TestAHarmfulCarrierIsTakenOffAndNobodyIsBlamed(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, Carrier: protocol.CarrierOption, Tables: staticRoute(lab.Prefix6.String(), `carrier = "flow-label"`)})
	l.Background("lab exec dst -- routeproof loadgen sink --duration 3m --listen " + lab.Sink6.String())
	l.Background("lab exec src -- routeproof loadgen source --quiet --duration 2m --rate 2000pps --size 200 --flows 20 --to " + lab.Sink6.String())
	label, option := lab.Prefix6.String(), lab.Prefix.String()
	fallsBack := func(prefix, why string) {
		t.Helper()
		r := awaitEach(l, "v", "a notice", func(r status.Route) bool {
			return isAlerting(r) || r.State == status.Unverified && !strings.Contains(r.Reason, "no usable secrets: waiting")
		}, prefix)[0]
		if !strings.Contains(r.Reason, why) || !strings.Contains(l.Log("v", "verifier"), `level=WARN msg="`+r.Reason) {
			t.Fatalf("%s: %s", r.State, r.Reason)
		}
	}
	awaitEach(l, "v", "ok", isOK, label)

	l.Run("lab fault label-ecmp")
	stamped := sendLoad(l, lab.Sink6)
	fallsBack(label, "the path reorders packets whose flow labels differ")
	spared := sendLoad(l, lab.Sink6)
	t.Logf("reordered: %d of %d packets while stamped, and %d of %d after", stamped.Reordered, stamped.ReceivedPackets, spared.Reordered, spared.ReceivedPackets)
	if 10*stamped.Reordered < stamped.ReceivedPackets || 100*spared.Reordered > spared.ReceivedPackets || spared.ReceivedPackets == 0 {
		t.Error("want reordering while the labels were stamped, and none after")
	}

	// A reload tries the carrier again. Meanwhile the other one meets its own hazard.
	l.Run("lab fault drop-options")
	l.Reconfigure("", "", "msg=reloaded")
	fallsBack(option, "packets with the option are dropped")
	if after := sendLoad(l, lab.Sink); after.Loss > 0.05 {
		t.Errorf("users' packets are still dropped: %+v", after)
	}
	awaitEach(l, "v", "ok again", isOK, label)
	l.WantNoAlert()

	// On a path that is harmful from the start, no user's packet is touched.
	l.Run("lab stop v verifier")
	Edit(t, l.Path("v", "verifier.toml"), `"flow-label"`, `"none"`)
	l.Run("lab start v verifier")
	if fallsBack(option, "packets with the option are dropped"); l.CLIStatus().Stamped > 0 {
		t.Errorf("%d packets were stamped", l.CLIStatus().Stamped)
	}
}

// sendQueries sends one-packet flows from a node to dst, until the test ends.
func sendQueries(l *Lab, node string) {
	var conn net.PacketConn
	Check(l.T, l.Do(node, func() (err error) {
		conn, err = net.ListenPacket("udp4", ":0")
		return err
	}))
	l.T.Cleanup(func() { _ = conn.Close() })
	go func() {
		for port := uint16(10_000); port < 65_000; port++ {
			if _, err := conn.WriteTo([]byte("a query"), net.UDPAddrFromAddrPort(netip.AddrPortFrom(lab.Sink.Addr(), port))); errors.Is(err, net.ErrClosed) {
				return
			}
			time.Sleep(time.Millisecond)
		}
	}()
}

func TestTwoVerifiersInSeriesAndOnePacketFlows(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, Carrier: protocol.CarrierOption, TransitVerifier: true})
	Tools(t, "nft")
	prefix := lab.Prefix.String()
	sendQueries(l, "src")
	awaitEach(l, "e", "ok", isOK, prefix)
	Check(t, l.Capture(t.Context(), "r", "e", func(ip frame.IPv4, _ time.Duration) bool { p, _ := frame.ParseIP(ip); return p.Tags != 2 }))
	l.WantAnswered(50)

	// Only v meets these losses: first of its packets, which it knows of, and then of its replies.
	nft(l, "v", "add table ip t; add chain ip t c { type filter hook forward priority 0; }; add rule ip t c iifname to-src numgen random mod 4 0 drop")
	l.AwaitStatus("our own drops", func(s status.Status) bool { return s.Voided["not_seen_leaving"] > 100 })
	l.WantNoAlert()
	nft(l, "v", "flush table ip t; add chain ip t in { type filter hook input priority 0; }; add rule ip t in udp dport 47806 numgen random mod 3 0 drop")
	l.AwaitFault(status.Loss, ASV, ASE)
	if r := awaitEach(l, "e", "ok", isOK, prefix)[0]; strings.Contains(l.Log("e", "verifier"), "state=faulty") || r.Provers[0].Sent < 100 {
		t.Errorf("e's verdict followed v's: %+v", r)
	}
	nft(l, "v", "delete table ip t")
	l.AwaitOK()

	// The long flows, which are all that fragments could ride on, lose one packet each.
	l.Run("lab fault short-flows")
	if r := awaitEach(l, "v", "an alert", isAlerting, prefix)[0]; r.Fault != status.Loss || !slices.Equal(r.Suspects, []uint32{ASE, ASR}) || r.Affected.Estimate > 0.6 {
		t.Errorf("%+v", r)
	}
	// The verifier on e sees its own router hand the traffic to the adversary, and blames nobody beyond.
	awaitEach(l, "e", "blindness", func(r status.Route) bool { return r.State == status.Unverified }, prefix)
	if strings.Contains(l.Log("e", "verifier"), "state=faulty") {
		t.Error(l.Log("e", "verifier"))
	}
}

func nft(l *Lab, node, script string) {
	l.T.Helper()
	if out, err := l.CLI("lab", "exec", node, "--", "nft", script).CombinedOutput(); err != nil {
		l.T.Fatalf("nft: %v\n%s", err, out)
	}
}

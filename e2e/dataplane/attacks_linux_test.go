package dataplane

import (
	"context"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestAttacksAreCaughtAndLocalized(t *testing.T) {
	t.Parallel()
	invalid := func(l *Lab, r status.Route) {
		if r.Provers[0].Invalid > 0 || r.Provers[1].Invalid == 0 || r.Provers[2].Invalid == 0 {
			l.T.Errorf("%+v", r.Provers)
		}
	}
	for _, c := range []struct {
		fault string
		want  status.Fault
		also  func(*Lab, status.Route)
	}{
		{"divert --share 0.25 --by packets", status.Loss, nil},
		{"drop --share 0.5 --by flows", status.Loss, nil},
		{"spare-traceroute", status.Loss, tracerouteSeesNothing},
		{"truncate", status.WrongLength, invalid},
		{"scrub", status.Loss, nil},
		{"reflect", status.Loss, noReplyStrays},
		{"launder", status.WrongRoute, func(l *Lab, r status.Route) {
			invalid(l, r)
			// Of all the doctored replies, none passed for a valid one.
			if later := l.AwaitProbes(r.Provers[1].Sent + 50); later.Provers[1].Valid != r.Provers[1].Valid || l.CLIStatus().FakeReplies < 1000 {
				l.T.Errorf("%+v, then %+v", r.Provers[1], later.Provers[1])
			}
		}},
		{"drop-replies --share 0.8", status.Loss, func(l *Lab, r status.Route) {
			if rates := r.Provers; math.Abs(rates[1].ResponseRate-rates[2].ResponseRate) > 0.45 || max(rates[1].ResponseRate, rates[2].ResponseRate) > 0.75 {
				l.T.Errorf("one prover was singled out: %+v", rates)
			}
		}},
	} {
		t.Run(c.fault, func(t *testing.T) {
			l := StartLab(t, 1, lab.Settings{Traffic: true})
			l.Run("lab fault " + c.fault)
			if r := l.AwaitFault(c.want, ASE, ASR); c.also != nil {
				c.also(l, r)
			}
		})
	}
}

func tracerouteSeesNothing(l *Lab, _ status.Route) {
	Tools(l.T, "mtr")
	for _, protocol := range []string{"", "--udp --port 33434"} {
		report := l.Run("lab exec src -- mtr --report --no-dns --report-cycles 1 --gracetime 1 " + protocol + " 198.19.0.10")
		if !strings.Contains(report, "198.18.2.2") || !strings.Contains(report, "198.18.3.2") || strings.Contains(report, "198.18.9.2") {
			l.T.Errorf("mtr does not show the advertised path:\n%s", report)
		}
	}
	if diverted := Must(l.Received("dst", "x")); diverted < 5000 {
		l.T.Errorf("only %d packets were diverted", diverted)
	}
}

func noReplyStrays(l *Lab, _ status.Route) {
	l.Run("lab fault reflect --share 0.5") // so that some replies still flow
	before, replies := l.ProverMetric("r", `hits_total{result="stray_address"}`), 0
	ctx, cancel := context.WithTimeout(l.T.Context(), time.Minute)
	defer cancel()
	Check(l.T, l.Capture(ctx, "r", "e", func(ip frame.IPv4, _ time.Duration) bool {
		if flow := ip.Flow(); netip.AddrFrom4(flow.Source).String() == lab.ReplySource {
			if replies++; netip.AddrFrom4(flow.Destination) != lab.Address("v", "e") {
				l.T.Errorf("a reply went to %v", flow.Destination)
			}
		}
		return replies < 150
	}))
	if strays := l.ProverMetric("r", `hits_total{result="stray_address"}`) - before; strays == 0 || replies < 150 {
		l.T.Errorf("%v tags with another address, and %d replies", strays, replies)
	}
}

// An adversary that is starved of CPU delays replies, and is then rightly blamed.
func TestForgedRepliesChangeNothing(t *testing.T) {
	l := AloneInLab(t, lab.Settings{Traffic: true})
	l.Run("lab fault forge")
	l.WantAnswered(200)
	if l.WantNoAlert(); l.CLIStatus().FakeReplies < 10_000 {
		t.Errorf("only %d fakes", l.CLIStatus().FakeReplies)
	}
}

func TestReplaysGetNoSecondReplyAndCountOnce(t *testing.T) {
	l := AloneInLab(t, lab.Settings{Traffic: true})
	l.Run("lab fault replay")
	handles := map[[8]byte]bool{}
	Check(t, l.Capture(t.Context(), "r", "e", func(ip frame.IPv4, _ time.Duration) bool {
		if netip.AddrFrom4(ip.Flow().Source).String() == lab.ReplySource {
			if handles[[8]byte(ip[28:])] {
				t.Fatal("a tuple was answered twice")
			}
			handles[[8]byte(ip[28:])] = true
		}
		return len(handles) < 300
	}))
	l.WantAnswered(200)
	p := l.CLIStatus().Routes[0].Provers[1]
	refused := l.ProverMetric("r", "repeated_hits_total") + l.ProverMetric("r", `hits_total{result="replayed"}`)
	if answered := l.ProverMetric("r", `hits_total{result="answered"}`); refused < 100 || p.Valid > p.Sent || float64(p.Valid) > answered {
		t.Errorf("%v replays refused, %v answered, %+v", refused, answered, p)
	}
}

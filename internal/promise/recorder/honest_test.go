package recorder

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// In each case the elector's router is right to give up the producer's route, or has not
// done so, while the signed routes say otherwise.
func TestNoFaultBecomesAnAccusation(t *testing.T) {
	failOver := func(w *world) {
		w.e.sees(rib.Received, asP, route.Null, one)
		w.e.sends(w.c, long.Prepend(asE), one)
	}
	feedDown, peerDown := errors.New("the router has hung up"), rib.Event{Kind: rib.PeerDown}
	for name, c := range map[string]struct {
		fault func(*world)
		state status.PromiseState
		alarm status.AlertKind
	}{
		"the producer signs a route that it does not send": {failOver, status.Kept, status.RouteMismatch},
		"the producer's recorder is down":                  {func(w *world) { w.p.stopped = true; failOver(w) }, status.Kept, status.RecorderDown},
		"the producer's recorder is blind":                 {func(w *world) { w.p.blind = feedDown; failOver(w) }, status.Kept, status.NotProving},
		"the producer's clock is behind":                   {func(w *world) { w.p.ahead = -time.Minute; failOver(w) }, status.Kept, status.ClockSkew},
		"the producer sends a route that it does not sign": {func(w *world) { w.p.sees(rib.Sent, asE, route.Null, one) }, status.Kept, status.RouteMismatch},
		"BGP with the producer is down": {func(w *world) {
			w.e.hears(asP, peerDown)
			w.e.sends(w.c, long.Prepend(asE), one, two, three)
		}, status.Kept, status.NotProving},
		"BGP with the consumer is down":               {func(w *world) { w.e.hears(asC, peerDown) }, status.Unchecked, status.NotProving},
		"the elector's recorder is blind":             {func(w *world) { w.e.blind = feedDown; w.p.sees(rib.Sent, asE, route.Via(asP), one) }, status.Unchecked, status.NotProving},
		"the elector's recorder misreads its exports": {func(w *world) { w.e.sees(rib.Sent, asC, long.Prepend(asE), one) }, status.Unchecked, ""},
		"the router takes half the window to converge": {func(w *world) {
			w.p.sends(w.e, route.Via(asP), one)
			w.run(peering.MinWindow / 2)
			w.e.sends(w.c, route.Via(asE, asP), one)
			if o := w.c.verify(true); o.State != status.Kept {
				w.t.Error(o.Text())
			}
		}, status.Kept, ""},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, newYear)
			c.fault(w)
			if o := w.c.staysInnocent(); o.State != c.state {
				t.Errorf("want %s:\n%s", c.state, o.Text())
			}
			if c.alarm != "" && w.e.alarm(c.alarm) == nil {
				t.Errorf("the elector has no %s", c.alarm)
			}
			if got := w.c.promise(one, asE); c.state == status.Unchecked && got != status.Unchecked {
				t.Errorf("the route is %s", got)
			}
		})
	}
}

func TestAVerdictLapsesAndComesBack(t *testing.T) {
	w := newWorld(t, newYear)
	want := func(when string, state status.PromiseState) {
		t.Helper()
		if got := w.c.promise(one, asE, asP); got != state {
			t.Errorf("%s the route is %s; want %s", when, got, state)
		}
	}
	want("at first", status.Kept)
	w.p.sends(w.e, route.Via(asP), one)
	w.e.sends(w.c, route.Via(asE, asP), one)
	w.run(time.Second)
	want("after a change", status.Unchecked)
	w.c.staysInnocent()
	want("after a verification", status.Kept)
	w.tamper = func(from, _ *site, _ *link.Frame) bool { return from != w.e }
	w.run(time.Second)
	want("after a third of a window of silence", status.Kept)
	w.run(time.Second)
	want("after two thirds", status.Unchecked)
}

func TestUnacknowledgedBatchesAreSentAgain(t *testing.T) {
	w := newWorld(t, newYear)
	w.tamper = func(_, to *site, f *link.Frame) bool { return to != w.p || f.Kind != link.Ack }
	w.p.sends(w.e, route.Null, three)
	before := w.e.exchange.Totals().Received
	if w.run(w.p.config().AckTimeout.Duration); w.p.alarm(status.MissingAck) != nil || w.p.exchange.Totals().Retransmitted == 0 {
		t.Errorf("within ack_timeout: %v, %+v", w.p.alarm(status.MissingAck), w.p.exchange.Totals())
	}
	if w.run(2 * tick); w.p.alarm(status.MissingAck) == nil {
		t.Error("there is no alarm after ack_timeout")
	}
	w.tamper = nil
	if w.run(2 * time.Second); w.p.alarm(status.MissingAck) != nil || w.e.exchange.Totals().Received != before+1 {
		t.Errorf("afterwards: %v, with %d batches logged", w.p.alarm(status.MissingAck), w.e.exchange.Totals().Received-before)
	}
}

func TestStandingRoutesAreSignedAgainEachWeek(t *testing.T) {
	week := routelog.Refresh.Milliseconds()
	turn := time.UnixMilli(newYear.UnixMilli() / week * week)
	w := newWorld(t, turn.Add(-15*time.Second))
	signed := func() time.Time {
		return w.c.checker.Cite(status.Question{Prefixes: []netip.Prefix{one}, ASPath: []uint32{asE}}).Time
	}
	first := signed()
	if w.run(4 * time.Second); !signed().Equal(first) {
		t.Errorf("it was signed again at %s, before the week was over", signed())
	}
	if o := w.c.staysInnocent(); signed().Before(turn) || o.State != status.Kept || o.Reannounced != 3 {
		t.Errorf("it was last signed at %s:\n%s", signed(), o.Text())
	}
}

func TestStaleEvidenceOfImportAndExportIsRefuted(t *testing.T) {
	w := newWorld(t, newYear)
	before := w.now
	w.p.sends(w.e, route.Null, three)
	w.e.sends(w.c, route.Null, three)
	at := w.c.staysInnocent().Committed
	for s, witness := range map[*site]*site{w.p: w.c, w.c: w.p} {
		log := routelog.Of(s.key, s.config().logDir())
		last := Must(log.LastMessages(asE, []netip.Prefix{three}, before))[three]
		grounds := vpref.Grounds{Export: last.Received.Excerpt(message.ShowReceived)}
		if s == w.p {
			grounds = vpref.Grounds{Import: last.Sent.Excerpt(message.ShowTags), Ack: last.Sent.Ack}
		}
		terms := s.session(w.e).State().Terms[bitproof.Scheme.Name]
		ch := Must(vpref.NewChallenge(s.key, terms, Must(log.LastCommitment(asE, bitproof.Scheme.Name, at)), three, grounds))
		answer := Must(request.Call(t.Context(), s, witness.key.ASN, link.Relay, request.EncodeChallenge(ch)))
		if findings, err := ch.Judge(witness.Keys(), answer); err != nil || len(findings) > 0 || ch.Import == nil && ch.Export == nil {
			t.Errorf("AS%d: %+v, %v", s.key.ASN, findings, err)
		}
	}
}

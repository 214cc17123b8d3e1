package recorder

import (
	"bytes"
	"context"
	"crypto/x509"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
	"github.com/routeproof/routeproof/internal/sys/clock"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// A puppet is an enrolled neighbour whose frames the test writes.
type puppet struct {
	*node
	id *link.Identity
	to *node
}

func newPuppet(t *testing.T) puppet {
	t.Parallel()
	to, n := newNode(t, asE, "", asP).start(), newNode(t, asP, "")
	n.enrolWith(to)
	to.await("the enrolment", func() bool { return to.network.peer(asP) != nil })
	n.recorder = &recorder{core: &core{key: Must(n.load().Roster().Key())}}
	return puppet{n, Must(link.NewIdentity(n.key)), to}
}

func (p puppet) dial(kind link.Kind, body string) (*link.Conn, link.Frame, error) {
	conn := Must(p.id.Dial(p.t.Context(), p.to.host+":18179", new(link.Traffic), func(*x509.Certificate) error { return nil }))
	Check(p.t, conn.Send(link.Frame{Kind: kind, Body: []byte(body)}))
	f, err := conn.Expect(link.Hello)
	return conn, f, err
}

func (p puppet) batch(h message.Header, m message.Message) link.Frame {
	return link.Frame{Kind: link.Batch, Body: Must(message.Seal(p.key, h, []message.Message{m})).Marshal()}
}

// offer sends one frame on a new stream, and returns the answer.
func (p puppet) offer(f link.Frame) ([]byte, error) {
	conn, _, err := p.dial(link.Stream, "")
	Check(p.t, err)
	defer conn.Close()
	Check(p.t, conn.Send(f))
	f, err = conn.Expect(link.Ack)
	return f.Body, err
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want an error with %q", err, text)
	}
}

func TestReplaysAndForgeriesChangeNothing(t *testing.T) {
	p := newPuppet(t)
	now, announce := time.Now(), message.Message{Prefix: one, Route: short}
	first := p.batch(message.Header{To: asE, Seq: 1, Time: now}, announce)
	ack := Must(p.offer(first))
	Must(p.offer(p.batch(message.Header{To: asE, Seq: 2, Time: now}, message.Message{Kind: message.Withdraw, Prefix: one})))
	p.to.stop()
	p.to.start()
	if again := Must(p.offer(first)); !bytes.Equal(again, ack) {
		t.Error("a batch that was sent again got another acknowledgment")
	}
	stranger := puppet{&node{t: t, recorder: &recorder{core: &core{key: sign.Generate(asP)}}}, nil, p.to}
	for want, f := range map[string]link.Frame{
		"has been seen":            p.batch(message.Header{To: asE, Seq: 1, Time: now}, announce),
		"is missing":               p.batch(message.Header{To: asE, Seq: 4, Time: now}, announce),
		"another pair":             p.batch(message.Header{To: asC, Seq: 3, Time: now}, announce),
		"another point":            p.batch(message.Header{To: asE, Point: "ams", Seq: 3, Time: now}, announce),
		"in the future":            p.batch(message.Header{To: asE, Seq: 3, Time: now.Add(time.Hour)}, announce),
		"signature does not match": stranger.batch(message.Header{To: asE, Seq: 3, Time: now}, announce),
		"no place in a stream":     {Kind: link.Data},
	} {
		_, err := p.offer(f)
		wantError(t, err, want)
	}
	if n := p.to.status().Neighbours[0]; n.Imports != 0 {
		t.Errorf("%+v", n)
	}
	_, _, err := p.dial(link.Stream, "ams")
	wantError(t, err, `your point is "ams" and ours is ""`)
	stranger.id = Must(link.NewIdentity(stranger.key))
	_, _, err = stranger.dial(link.Stream, "")
	wantError(t, err, "not enrolled")
}

func TestMissingAckIsRetransmittedAndAlarms(t *testing.T) {
	p := newPuppet(t)
	listener := Must(net.Listen("tcp", p.host+":18179"))
	defer listener.Close()
	accept := func(accepted uint64) (*link.Conn, *message.Batch) {
		for {
			conn, err := p.id.Accept(t.Context(), Must(listener.Accept()), new(link.Traffic))
			if err == nil {
				_, err = conn.Expect(link.Stream)
			}
			if err == nil {
				err = conn.Send(link.Frame{Kind: link.Hello, Body: wire.AppendBlob(wire.AppendUint(nil, accepted), "")})
			}
			for err == nil {
				var f link.Frame
				if f, err = conn.Receive(link.MaxFrame, time.Minute); f.Kind == link.Batch {
					return conn, Must(message.Open(sign.RingOf(p.to.key), f.Body))
				}
			}
		}
	}
	_, first := accept(0)
	p.to.awaitAlert(status.MissingAck)
	conn, again := accept(first.Seq)
	if again.ID() != first.ID() {
		t.Fatalf("batch %d came in place of %d", again.Seq, first.Seq)
	}
	Check(t, conn.Send(link.Frame{Kind: link.Ack, Body: again.Acknowledge(p.key, time.Now())}))
	p.to.await("the recovery", func() bool { _, firing := p.to.alerting(status.MissingAck); return !firing })
}

func TestClockSkewAlarms(t *testing.T) {
	p := newPuppet(t)
	conn, _, err := p.dial(link.Stream, "")
	Check(t, err)
	Check(t, conn.Send(link.Frame{Kind: link.Beat, Body: wire.AppendBlob(wire.AppendTime(nil, time.Now().Add(-time.Minute)), "")}))
	if a := p.to.awaitAlert(status.ClockSkew); !strings.Contains(a.Reason, "behind ours") || a.Neighbour != asP {
		t.Errorf("%+v", a)
	}
}

// slowPromises take as long to commit as a test likes.
type slowPromises struct {
	vpref.Promises
	began, stuck chan struct{}
}

func (s slowPromises) Label(ctx context.Context, state vpref.State, seed mtt.Seed, header []byte, o mtt.Options) (vpref.Tree, error) {
	clock.Wake(s.began)
	<-s.stuck
	return s.Promises.Label(ctx, state, seed, header, o)
}

func TestMessagesFlowWhileACommitmentIsMade(t *testing.T) {
	w := newTrio(t, "")
	stuck := make(chan struct{})
	defer close(stuck)
	cfg := w.e.load()
	electors := Must(routelog.ParsePolicies(cfg.policies, w.e.key))
	slow := slowPromises{electors[0].Promises, make(chan struct{}, 1), stuck}
	electors[0].Promises = slow
	w.e.exchange.Configure(time.Now(), peering.Settings{Electors: electors, Policies: cfg.policies, Window: cfg.window, AckTimeout: cfg.AckTimeout.Duration})
	<-slow.began
	extra := netip.MustParsePrefix("198.18.0.0/24")
	w.p.sends(w.e, short, extra)
	w.e.sees(rib.Sent, asC, route.Via(asE, asP, asOrigin), extra)
	w.c.await("the route", func() bool { return w.c.status().Neighbours[0].Imports == 4 })
	w.p.await("the acknowledgment", func() bool { n := w.p.status().Neighbours[0]; return n.Exports == 4 && n.Unacked == 0 })
}

func TestEnrolment(t *testing.T) {
	t.Parallel()
	host, guest, other := newNode(t, asE, "").start(), newNode(t, asP, ""), newNode(t, asC, "")
	enrol := func(n *node, token pki.Token) error {
		_, err := n.load().Roster().Enrol(t.Context(), token)
		return err
	}
	const refused = "used, expired, replaced, or for another AS"
	expired := Must(host.load().Roster().Invite(time.Now(), asP, time.Nanosecond))
	wantError(t, enrol(guest, expired), refused)
	token := Must(host.load().Roster().Invite(time.Now(), asP, time.Hour))
	wantError(t, enrol(guest, expired), refused)
	wantError(t, enrol(other, token), refused)
	wantError(t, enrol(host, token), "from this network")
	wantError(t, enrol(newNode(t, asP, `point = "ams"`), token), `your point is "ams"`)
	misled := token
	misled.Pin[0]++
	wantError(t, enrol(guest, misled), "pinned identity")

	Check(t, enrol(guest, token))
	Check(t, enrol(guest, token))
	wantError(t, enrol(newNode(t, asP, ""), token), refused)
	guest.start()
	guest.await("the link", func() bool { return guest.status().Neighbours[0].Connected })
	if stored := Must(os.ReadFile(filepath.Join(host.load().stateDir, "invitations", "AS64501.json"))); strings.Contains(string(stored)+host.output.String(), token.Secret.Reveal()) {
		t.Error("the secret was kept")
	}

	Check(t, host.load().Roster().Revoke(asP))
	guest.await("the refusal", func() bool { return strings.Contains(guest.status().Neighbours[0].Doubt, "not enrolled") })
	wantError(t, enrol(guest, token), refused)
	wantError(t, host.load().Roster().Revoke(asP), "neither enrolled nor invited")
}

package recorder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// tick is how far a world's clock moves at a time.
const tick = 100 * time.Millisecond

// A world is the cores of an elector, its producer and its consumer on a virtual clock,
// with queues for streams and calls for requests.
type world struct {
	t       *testing.T
	now     time.Time
	e, p, c *site
	streams map[[2]*site]*stream
	// tamper, if set, may change a frame of a stream, or drop it with false.
	tamper func(from, to *site, f *link.Frame) bool
}

// A site is one recorder, and the request.Network that it sees.
type site struct {
	*core
	w      *world
	peers  []*peer
	output lockedLog
	// serves answers its requests, and ahead is how far its clock is.
	serves func(context.Context, link.Kind, request.Incoming) error
	ahead  time.Duration
	// stopped takes it off the network, and blind is what is wrong with its feed.
	stopped bool
	blind   error
}

// A queue is one direction of a connection.
type queue struct {
	frames []link.Frame
	closed bool
}

func (q *queue) Post(frames []link.Frame) { q.frames = append(q.frames, frames...) }
func (q *queue) Close()                   { q.closed = true }

func (q *queue) next() (f link.Frame) {
	f, q.frames = q.frames[0], q.frames[1:]
	return f
}

func (q *queue) Expect(kinds ...link.Kind) (link.Frame, error) {
	f := q.next()
	if !slices.Contains(kinds, f.Kind) {
		return f, link.Refused(f.Body)
	}
	return f, nil
}

type stream struct {
	forth, back queue
	greeted     bool
}

// newWorld returns one whose routes have converged and been verified, in under half a minute.
func newWorld(t *testing.T, start time.Time) *world {
	w := &world{t: t, now: start, streams: map[[2]*site]*stream{}}
	w.e, w.p, w.c = w.newSite(asE, `promise = "promise.toml"`, asP, asC), w.newSite(asP, "", asE), w.newSite(asC, "", asE)
	for _, s := range w.sites() {
		for _, other := range w.sites() {
			if asn := other.key.ASN; other != s {
				s.peers = append(s.peers, &peer{Session: s.add(t.Context(), w.now, peering.Neighbour{Peer: request.Peer{ASN: asn}, Witness: !s.config().records(asn)})})
			}
		}
	}
	w.p.sends(w.e, short, one, two, three)
	w.e.sees(rib.Received, asN, long, one, two, three)
	w.e.sends(w.c, short.Prepend(asE), one, two, three)
	w.e.sends(w.p, route.Via(asE), electors)
	w.c.sends(w.e, route.Via(asC), consumers)
	if w.run(10 * time.Second); w.c.verify(true).Reannounced != 3 {
		t.Fatalf("the routes are not backed:\n%s", w.c.verify(true).Text())
	}
	return w
}

var (
	newYear             = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	electors, consumers = netip.MustParsePrefix("192.0.2.0/25"), netip.MustParsePrefix("192.0.2.128/25")
)

func (w *world) newSite(asn uint32, head string, neighbours ...uint32) *site {
	s, dir := &site{w: w}, w.t.TempDir()
	for name, text := range map[string]string{"spider.toml": configText(asn, "127.0.0.1", head, neighbours...), "promise.toml": fmt.Sprintf(shortestPromise, "")} {
		Check(w.t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	cfg := Must(LoadConfig(filepath.Join(dir, "spider.toml")))
	bmp := peering.Feed{Feed: cfg.views[0], Name: "bmp", Health: func() (time.Time, error) { return time.Time{}, s.blind }}
	s.core = Must(openCore(s.now, cfg, sign.Generate(asn), s, []peering.Feed{bmp}, slog.New(slog.NewTextHandler(&s.output, nil))))
	w.t.Cleanup(func() { Check(w.t, s.log.Journal.Close()) })
	Check(w.t, s.configure(w.now, cfg))
	s.serves = s.serve
	return s
}

func (w *world) sites() []*site { return []*site{w.e, w.p, w.c} }

// run lets time pass, in which each site commits once a second.
func (w *world) run(d time.Duration) {
	for range d / tick {
		w.now = w.now.Add(tick)
		for _, s := range w.sites() {
			if !s.stopped && w.now.Nanosecond() == 0 {
				Check(w.t, s.commit(w.t.Context(), s.now()))
			}
			if !s.stopped {
				Must(s.exchange.Step(s.now()))
			}
			for _, to := range w.sites() {
				if to != s {
					w.carry(s, to)
				}
			}
		}
	}
}

// carry does what the daemon does with the connection of one stream.
func (w *world) carry(from, to *site) {
	st, out, in := w.streams[[2]*site{from, to}], from.session(to), to.session(from)
	if st == nil && !from.stopped && !to.stopped {
		st = &stream{}
		w.streams[[2]*site{from, to}] = st
		to.exchange.Accept(to.now(), in, &st.back)
	} else if st == nil {
		return
	}
	var err error
	if from.stopped || to.stopped || st.forth.closed || st.back.closed {
		err = errors.New("it closed the connection")
	}
	for err == nil && len(st.forth.frames) > 0 {
		if f := st.forth.next(); w.tamper == nil || w.tamper(from, to, &f) {
			err = to.take(in, &st.back, f)
		}
	}
	for ; err == nil && len(st.back.frames) > 0; st.greeted = true {
		if f := st.back.next(); !st.greeted {
			err = from.resume(out, &st.forth, f)
		} else if w.tamper == nil || w.tamper(to, from, &f) {
			err = from.exchange.TakeAck(from.now(), out, f)
		}
	}
	if err != nil {
		from.exchange.Unreachable(from.now(), out, err)
		to.exchange.Ended(to.now(), in, &st.back)
		delete(w.streams, [2]*site{from, to})
	}
}

func (s *site) now() time.Time { return s.w.now.Add(s.ahead) }

func (s *site) session(with *site) *peering.Session {
	return s.peers[slices.IndexFunc(s.peers, func(p *peer) bool { return p.ASN == with.key.ASN })].Session
}

func (s *site) Keys() sign.Ring { return sign.RingOf(s.w.e.key, s.w.p.key, s.w.c.key) }

func (s *site) Ask(ctx context.Context, asn uint32, f link.Frame) (request.Reply, error) {
	to, reply := s.w.sites()[asn-asE], &queue{}
	if to.stopped {
		return nil, errors.New("it is unreachable")
	}
	in := request.Incoming{From: request.Peer{ASN: s.key.ASN}, Arrived: to.now(), Body: f.Body, Send: func(frames ...link.Frame) error {
		for _, f := range frames {
			reply.frames = append(reply.frames, link.Frame{Kind: f.Kind, Body: slices.Clone(f.Body)})
		}
		return nil
	}}
	if err := to.serves(ctx, f.Kind, in); err != nil {
		reply.Post([]link.Frame{{Kind: link.Refusal, Body: []byte(err.Error())}})
	}
	return reply, nil
}

func (s *site) hears(neighbour uint32, e rib.Event) {
	if e.Peer.Address = netip.AddrFrom4([4]byte{198, 18, 0, byte(neighbour)}); s.blind == nil {
		s.exchange.Apply(0, feed.Update{PeerAS: neighbour, Events: []rib.Event{e}})
	}
}

func (s *site) sees(view rib.View, neighbour uint32, r route.Route, prefixes ...netip.Prefix) {
	for _, p := range prefixes {
		e := rib.Event{Peer: rib.Peer{View: view}, Prefix: p, Path: r.Path()}
		if r == route.Null {
			e.Kind = rib.Withdraw
		}
		s.hears(neighbour, e)
	}
}

// sends is an UPDATE that both routers see.
func (s *site) sends(to *site, r route.Route, prefixes ...netip.Prefix) {
	s.sees(rib.Sent, to.key.ASN, r, prefixes...)
	to.sees(rib.Received, s.key.ASN, r, prefixes...)
}

// verify verifies the elector's last commitment.
func (s *site) verify(extended bool) Outcome {
	return Must(s.checker.Verify(s.w.t.Context(), s.now(), Request{Neighbour: asE, Extended: extended}))[0]
}

// staysInnocent verifies every commitment for three windows, and returns the last outcome.
func (s *site) staysInnocent() (o Outcome) {
	s.w.t.Helper()
	for range 3 * peering.MinWindow / time.Second {
		s.w.run(time.Second)
		if o = s.verify(true); o.State == status.Broken {
			s.w.t.Fatal(o.Text())
		}
	}
	return o
}

func (s *site) promise(p netip.Prefix, path ...uint32) status.PromiseState {
	return s.checker.Reply(s.now(), status.Question{Prefixes: []netip.Prefix{p}, ASPath: path}).State
}

// alarm returns the alert of a kind whose condition holds now, or nil.
func (s *site) alarm(kind status.AlertKind) *status.Alert {
	conditions, _ := s.state(s.now(), s.peers).Conditions(s.config().limits())
	if i := slices.IndexFunc(conditions, func(c alert.Condition) bool { return c.Alert.Kind == kind }); i >= 0 {
		return &conditions[i].Alert
	}
	return nil
}

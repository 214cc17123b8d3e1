// Package peering exchanges signed copies of a network's routes with its neighbours, and
// decides when those can be taken for the real ones. That doubt is what keeps a fault from
// becoming an accusation. It has no socket or goroutine, and no clock but the one that it is given.
package peering

import (
	"bytes"
	"cmp"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/delivery"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/mirror"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// MinWindow is BGP's shortest hold time, within which a dead feed cannot be told.
const MinWindow = 3 * time.Second

// Options are what an Exchange works with for its whole life.
type Options struct {
	Key  *sign.Key
	Keys func() sign.Ring
	// Now is read where a wait for the lock, or a long step, would make a time given as an argument stale.
	Now func() time.Time
	// State must be that of the journal's records.
	Journal Journal
	State   *routelog.State
	Feeds   []Feed
	// BMPPeers are the mirror's Sessions.
	BMPPeers map[uint32][]netip.Addr
	Logger   *slog.Logger
}

// Settings are what a reload can change.
type Settings struct {
	// Electors are this network's promises, and Policies their texts.
	Electors []*vpref.Elector
	Policies []routelog.Tagged
	// Window is no longer than any of theirs.
	Window, AckTimeout time.Duration
}

// An Exchange is the sessions with all neighbours. It is safe for concurrent use.
type Exchange struct {
	// Wake is signalled when Step should not wait for its time.
	Wake   chan struct{}
	keys   func() sign.Ring
	logger *slog.Logger

	mu       sync.Mutex
	settings Settings
	own      promises
	box      outbox
	router   router
	sessions map[uint32]*Session
	updated  time.Time // when the routers were last heard
	assessed time.Time // when doubts were last weighed
	period   int64     // of routelog.Refresh, that the log is in
}

// New returns an exchange without sessions. Configure must come next.
func New(o Options) *Exchange {
	x := &Exchange{
		Wake: make(chan struct{}, 1), keys: o.Keys, logger: o.Logger, sessions: map[uint32]*Session{}, period: refreshPeriod(o.Journal.Now(time.Time{})),
		box: outbox{key: o.Key, now: o.Now, journal: o.Journal, state: o.State, waiting: map[Line][]link.Frame{}},
	}
	var views []mirror.Feed
	for _, f := range o.Feeds {
		views = append(views, f.Feed)
	}
	x.router = router{mirror.New(o.Key.ASN, views, func(neighbour uint32, export bool, p netip.Prefix) {
		if s := x.sessions[neighbour]; !export {
			x.inputChanged(x.updated, s, p)
		} else if s != nil {
			s.exportChanged(x.updated, p)
		}
	}), o.Feeds}
	x.router.Sessions = o.BMPPeers
	return x
}

func refreshPeriod(t time.Time) int64 { return t.UnixMilli() / routelog.Refresh.Milliseconds() }

// Configure puts settings in force, and tells the neighbours of new promises.
func (x *Exchange) Configure(now time.Time, next Settings) {
	x.mu.Lock()
	defer x.mu.Unlock()
	changed := !slices.EqualFunc(next.Electors, x.own, func(a, b *vpref.Elector) bool { return a.Scheme == b.Scheme && a.Digest == b.Digest })
	if body := routelog.EncodeTagged(next.Policies...); !bytes.Equal(body, x.box.state.Policies) {
		x.box.record(now, routelog.Policies, 0, body)
	}
	if x.settings, x.own = next, next.Electors; changed {
		for _, s := range x.sessions {
			// What each export says of its communities may change with the classes.
			s.exporter.resign, s.doubted = true, now
			s.out.sendTerms(x.own)
		}
	}
}

// Add begins a session from what the log has of the neighbour.
func (x *Exchange) Add(now time.Time, n Neighbour) *Session {
	x.mu.Lock()
	defer x.mu.Unlock()
	log := x.box.state.Session(n.ASN)
	s := &Session{
		Neighbour: n, mu: &x.mu, exporter: exporter{resign: true}, delivery: delivery.New(x.box.key.ASN, n.ASN, &log.In.Table, x.router),
		out:   sender{to: n.Peer, box: &x.box, signed: &log.Out, problem: errors.New("it has not been reached yet")},
		in:    receiver{from: n.Peer, box: &x.box, log: log, committed: map[string]time.Time{}},
		blind: "it has just started", doubt: "this recorder has just started", doubted: now,
	}
	if len(log.Terms) > 0 {
		s.in.terms, _ = s.in.openTerms(sign.Trusted{}, log.Terms[0]) // the neighbour sends them again
	}
	x.sessions[n.ASN] = s
	return s
}

// Remove ends a neighbour's session. Its routes stay in the log.
func (x *Exchange) Remove(asn uint32) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.sessions, asn)
}

// Apply takes an update of the feed with that index.
func (x *Exchange) Apply(index int, u feed.Update) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.updated = x.box.now()
	x.router.Apply(index, u)
}

// inputChanged takes a nil session for a neighbour without a recorder, and the zero prefix for a reset.
func (x *Exchange) inputChanged(now time.Time, s *Session, p netip.Prefix) {
	if s != nil {
		s.delivery.Changed(p)
	}
	if p.IsValid() && x.own.readTags() {
		for _, other := range x.sessions {
			other.exportChanged(now, p)
		}
	}
}

// Step signs, syncs and sends, and says when it is next due: twenty times in a window.
// Gathering changes for that long is what saves signatures. An error is the log's.
func (x *Exchange) Step(now time.Time) (wait time.Duration, err error) {
	frames, wait, err := x.step(now)
	if err = cmp.Or(err, x.box.journal.Sync()); err != nil {
		return 0, err
	}
	for l, some := range frames {
		l.Post(some)
	}
	return wait, nil
}

func (x *Exchange) step(now time.Time) (frames map[Line][]link.Frame, wait time.Duration, err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.assess(now)
	period, wait := refreshPeriod(now), x.settings.Window/20
	for _, s := range x.sessions {
		window := s.window(x.settings.Window)
		s.exporter.refresh = s.exporter.refresh || period > x.period
		more, err := x.export(now, s)
		if err != nil {
			return nil, 0, err
		}
		if wait = min(wait, window/20); x.compare(now, s) || more {
			wait = time.Millisecond // messages get the lock in between
		}
		s.out.beat(now, s.unreliable(now, window), window)
		s.out.retransmit(now, max(x.settings.AckTimeout/3, window/10)) // an honest neighbour acknowledges at its own pace
	}
	x.period = period
	return x.box.take(), wait, nil
}

func (x *Exchange) assess(now time.Time) {
	for _, s := range x.sessions {
		was := s.doubt != ""
		s.assess(now, x.assessed, s.window(x.settings.Window), x.router, x.own)
		if was != (s.doubt != "") && x.own.readTags() && !x.router.Unfiltered(s.ASN) {
			for _, other := range x.sessions {
				other.exporter.resign = true // its signed communities have begun or ceased to be believed
			}
		}
	}
	x.assessed = now
}

func (x *Exchange) compare(now time.Time, s *Session) (more bool) {
	return s.delivery.Step(now, x.own.longestWindow(x.settings.Window), x.own.sameTags)
}

func (x *Exchange) export(now time.Time, s *Session) (more bool, err error) {
	if s.blind != "" || s.out.line == nil {
		s.exporter.pause()
		return false, nil
	}
	readsTags := x.own.readTags()
	return s.exporter.step(now, &s.out, x.router.Exported(s.ASN), func(p netip.Prefix) message.Message {
		m := message.Message{Prefix: p, Route: x.router.Export(s.ASN, p)}
		if m.Route == route.Null {
			m.Kind = message.Withdraw
		} else if readsTags {
			m.Received = x.own.received(s.ASN, x.inputBehind(p, m.Route.Strip(x.box.key.ASN)))
		}
		return m
	})
}

// inputBehind believes BGP before the import policy, then the producer's signature, and
// last BGP after the policy.
func (x *Exchange) inputBehind(prefix netip.Prefix, export route.Route) (input route.Route) {
	for imported, unfiltered := range x.router.Imports(export.Neighbour(), prefix) {
		if route.SamePublicPath(imported, export) {
			if input = imported; unfiltered {
				return input
			}
		}
	}
	if producer := x.sessions[export.Neighbour()]; producer != nil && (producer.doubt == "" || input == route.Null) {
		if signed := producer.in.log.In.Get(prefix).Route; route.SamePublicPath(signed, export) && len(signed) < route.MaxSize/2-8 {
			return signed
		}
	}
	return input
}

// Routes is how many prefixes are held from the feed with that index.
func (x *Exchange) Routes(index int) int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.router.Routes(index)
}

// Totals returns those since New.
func (x *Exchange) Totals() Totals {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.box.totals
}

package peering

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/delivery"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// maxDisputes is how many mismatches a session can have and still be counted.
const maxDisputes = 10_000

// A Neighbour is a network that routes are exchanged with.
type Neighbour struct {
	request.Peer
	// Witness says that no feed shows what it is sent.
	Witness bool
}

// A Session is both streams with one neighbour, and whether its signed routes can be taken
// for the real ones. Its exported methods are safe for concurrent use.
type Session struct {
	Neighbour

	mu       *sync.Mutex // the Exchange's
	out      sender
	in       receiver
	exporter exporter
	delivery *delivery.Comparison

	imports, exports growth
	// blind is why our exports to it are not to be relied on, and doubt why the session
	// is not. The second was last set at doubted.
	blind, doubt string
	doubted      time.Time
}

// window is the shortest in which either side counts on the other. It sets every pace.
func (s *Session) window(own time.Duration) time.Duration {
	for _, t := range s.in.terms {
		own = min(own, t.Window)
	}
	return max(own, MinWindow)
}

func (s *Session) exportChanged(now time.Time, p netip.Prefix) {
	if !s.Witness {
		s.exporter.changed(now, p)
	}
}

// assess decides whether the session is in doubt, given when that was last done. A
// commitment leaves out any session that was in doubt within its window.
func (s *Session) assess(now, before time.Time, window time.Duration, r router, own promises) {
	imports, exports := r.Counts(s.ASN)
	importFeed, exportFeed := r.trouble(s.Neighbour, before, own.readTags())
	shrunk := imports[0]+imports[1] < s.imports.last/2
	loadingImports := s.imports.look(now, imports[0]+imports[1], importFeed != "" || shrunk, window/3)
	loadingExports := s.exports.look(now, exports[0]+exports[1], exportFeed != "", window/3)

	switch {
	case s.Witness:
		s.blind = "no feed shows what its router exports"
	case exportFeed != "":
		s.blind = exportFeed
	case importFeed != "" && own.readTags():
		s.blind = importFeed
	case loadingExports:
		s.blind = "its router's exports are still loading"
	case now.Round(0).Sub(before.Round(0)).Abs() > window/2: // the wall clock also shows a suspended machine, and a step
		s.blind = "it has stalled, or its clock was set"
	default:
		s.blind = ""
	}
	imported := cmp.Or(importFeed, s.silence(now, window), s.in.bgpDown(imports))
	if imported == "" && loadingImports {
		imported = "its routes are still loading"
	}
	s.delivery.SetWhole(imported == "" && !s.Witness)
	if s.doubt = cmp.Or(imported, s.ownDoubt(now, window, exports, own)); s.doubt != "" {
		s.doubted = now
	}
}

func (s *Session) silence(now time.Time, window time.Duration) string {
	if s.out.line == nil {
		return fmt.Sprintf("its recorder cannot be reached: %v", s.out.problem)
	}
	return s.in.silence(now, window)
}

func (s *Session) ownDoubt(now time.Time, window time.Duration, exports [2]int, own promises) string {
	switch why := s.unreliable(now, window); {
	case why != "":
		return "this recorder says that " + why
	case s.delivery.Behind():
		return "its routes are being compared with BGP's"
	case len(s.delivery.Mismatches()) > maxDisputes:
		return "its signed routes and BGP's differ widely"
	case exports == [2]int{} && slices.ContainsFunc(own, func(e *vpref.Elector) bool { return e.Consumer(s.ASN) }):
		// A router that has restarted may hold back all exports for minutes.
		return "the router exports nothing at all to it"
	}
	return ""
}

// unreliable says why what we have signed may not be what the router exports.
func (s *Session) unreliable(now time.Time, window time.Duration) string {
	if e := &s.exporter; s.blind == "" && (e.resign && s.out.line == nil || len(e.unsigned) > 0 && now.Sub(e.queued) > window/4) {
		return "it is behind with signing"
	}
	return s.blind
}

// State is what others need to know of a session most often.
type State struct {
	// Connected says that both streams are up.
	Connected bool
	// Doubt is why a commitment would leave it out, and Doubted when there was last a reason.
	Doubt   string
	Doubted time.Time
	// Terms are the neighbour's, by kind. They must not be changed.
	Terms map[string]*vpref.Terms
}

// State returns the present one.
func (s *Session) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state()
}

func (s *Session) state() State {
	return State{s.in.line != nil && s.out.line != nil, s.doubt, s.doubted, s.in.terms}
}

// Covering returns the neighbour's signed route that a prefix's packets follow.
func (s *Session) Covering(p netip.Prefix) (netip.Prefix, routelog.Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.in.log.In.Covering(p)
}

// Undelivered reports whether BGP differs from the signed route to a prefix, and since when.
func (s *Session) Undelivered(p netip.Prefix) (since time.Time, differs bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, known := s.delivery.Mismatches()[p]
	return m.Began, known && m.Ended.IsZero()
}

// Status is how a session stands.
type Status struct {
	Neighbour
	State
	// Silence is why its signed routes may be stale.
	Silence string
	// TakesPart says that our promises count on it.
	TakesPart        bool
	Skew             time.Duration
	Imports, Exports int
	// Unacked counts our batches that wait, the first since WaitingSince.
	Unacked      int
	WaitingSince time.Time
	// Mismatches are stale unless Comparable.
	Mismatches delivery.Lasting
	Comparable bool
}

// Status returns a session's.
func (x *Exchange) Status(now time.Time, s *Session) Status {
	x.mu.Lock()
	defer x.mu.Unlock()
	window := s.window(x.settings.Window)
	longest := x.own.longestWindow(window)
	for _, t := range s.in.terms {
		longest = max(longest, t.Window)
	}
	status := Status{
		Neighbour: s.Neighbour, State: s.state(), Silence: s.silence(now, window), Skew: s.in.skew(),
		TakesPart: slices.ContainsFunc(x.own, func(e *vpref.Elector) bool { return e.TakesPart(s.ASN) }),
		Imports:   s.in.log.In.Len(), Exports: s.out.signed.Len(), Unacked: len(s.out.signed.Recent),
		Mismatches: s.delivery.Lasting(now, longest), Comparable: s.delivery.Whole(),
	}
	if status.Unacked > 0 {
		status.WaitingSince = s.out.signed.Recent[0].Time
	}
	return status
}

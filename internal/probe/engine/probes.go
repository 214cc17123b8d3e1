package engine

import (
	"cmp"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

const udp = 17

// probes follows each probe from the moment that it is stamped until it is passed to
// the tests, or voided.
type probes struct {
	settings *Settings
	log      *slog.Logger
	routes   *routes
	legs     *legs
	tickets  *tickets
	router   *router
	random   *rand.Rand

	ledger *ledger.Ledger[target]
	// strays counts, by cause, the voided probes that belong to no hop.
	strays map[string]uint64
}

// A target is what a probe was meant to test, and where it went.
type target struct {
	route  *route // the one that planned it
	ticket *issue
	// exit is unset until the probe has been seen to leave.
	exit routing.Exit
	// segments is how many packets its last one stood for, or zero if that was not merged.
	segments uint16
	extra    uint8 // see bpf.Sent
}

// enter takes a probe that has been stamped, and notes what its reply must say.
func (ps *probes) enter(sent bpf.Sent, now time.Duration) {
	issue, index := ps.tickets.read(sent.Token)
	r := ps.routes.byID[sent.Route]
	if r == nil || issue == nil {
		ps.strays[map[bool]string{true: voidRouteChange, false: voidExpired}[r == nil]]++
		return
	}
	probe := ledger.Probe[target]{
		Owner: target{route: r, ticket: issue, extra: sent.Extra}, Grant: issue.Expander, Index: index, Lane: issue.prover.lane, Sent: sent.Time, Flow: sent.Flow,
		Packet: ledger.Packet{
			Content: protocol.Content{Destination: sent.Destination}, Length: sent.Length,
			Whole: r.Carrier == protocol.CarrierOption, AnyLength: !ps.settings.BindLength, AnyContent: !ps.settings.BindLength, MayMerge: r.runs,
		},
	}
	if public := ps.settings.publicSource(sent.Source); public != sent.Source {
		probe.Translated = protocol.NewRouteID(public, sent.Destination)
	}
	if !ps.ledger.Add(probe) {
		ps.skip(r.hopOn(issue.Link), now, voidLedger)
	}
}

// depart notes where a probe left.
func (ps *probes) depart(d bpf.Departure) {
	issue, index := ps.tickets.read(d.Token)
	if issue == nil {
		return
	}
	if p := ps.ledger.Find(issue.Handle(index)); p != nil {
		p.Owner.exit = routing.Exit{Link: d.Interface, MAC: d.MAC}
		p.Protocol, p.Port, p.Payload, p.TTL = d.Protocol, d.Port, d.Payload, d.TTL
		p.Owner.segments, p.Length, p.Runs = d.Segments, cmp.Or(d.Length, p.Length), d.Runs
		// Flow labels are equal within a run, and so are the IDs of some merged packets.
		p.StandIns = d.Length != 0 || p.MayMerge && p.Destination.Is6() && p.Length > protocol.LeastHead
		// Merged UDP may be a tunnel, whose payload begins with a header that each segment gets anew.
		p.AnyContent = p.AnyContent || d.Length != 0 && d.Protocol == udp
		p.Route = protocol.NewRouteID(d.Source, p.Destination)
		p.Translated = cmp.Or(p.Translated, protocol.NewRouteID(ps.settings.publicSource(d.Source), p.Destination))
	}
}

// receive reports whether a reply answers one of the probes.
func (ps *probes) receive(reply *protocol.Reply) bool { return ps.ledger.Receive(reply) }

// skip voids a probe that says nothing of any path.
func (ps *probes) skip(h *hop, now time.Duration, cause string) {
	if h == nil {
		ps.strays[cause]++
	} else {
		h.prover.countVoided(cause, 1)
		h.Skip(now, cause)
	}
}

// settle passes the probes whose deadline is over to their tests, but for those that
// something of ours may have touched.
func (ps *probes) settle(now time.Duration) {
	ps.ledger.Settle(ps.routes.provers.cutoffs(now), func(p *ledger.Probe[target]) {
		t := &p.Owner
		settled := verdict.Probe{
			Sent: p.Sent, Settled: now, Flow: p.Flow, Host: p.Destination, Service: verdict.Service{Protocol: p.Protocol, Port: p.Port},
			Length: p.Length, Extra: t.extra, Outcome: p.Outcome, Remarks: p.Remarks,
			Short: p.Outcome == ledger.Valid && p.Shortfall > 0 && ps.random.Float32() < p.Shortfall,
		}
		if p.Outcome != ledger.Missing {
			t.ticket.prover.answered(p.Sent)
			t.ticket.Answered(p.Index)
		}
		prefix, steady := ps.routes.steady(t.route, p.Destination, p.Sent)
		var taken *route
		if steady && t.exit.Link != "" {
			taken, steady = ps.legs.taken(t.route, prefix, t.exit, p.Sent, now)
			if p.Outcome == ledger.Valid {
				ps.legs.confirm()
			}
		}
		if t.route.noteLeaving(!steady || taken != nil); t.exit.Link != "" {
			ps.router.follow(t.exit.Link, prefix, now)
		}
		switch planned, h := t.route.hopOn(t.ticket.Link), taken.hopOn(t.ticket.Link); {
		case !steady && t.exit.Link != "" && planned != nil:
			ps.chargeChange(t.route, planned, settled)
		case !steady:
			ps.skip(planned, now, voidRouteChange)
		case t.exit.Link == "":
			ps.skip(planned, now, voidUnseen)
		case h == nil:
			ps.skip(planned, now, voidElsewhere)
		case taken.paused():
			ps.skip(h, now, voidCarrier)
		case p.Outcome.Invalid() || !ps.excused(h, t, settled):
			if p.Outcome.Invalid() && !h.Troubled() {
				ps.log.Info("an invalid reply came; it raises an alert only if more follow", "prefix", prefix.String(), "prover", h.ASN, "differs", p.Outcome.Differences())
			}
			if settled.Short || max(p.Runs[0], p.Runs[1]) > p.Length {
				h.WatchRuns(ps.settings.runTest)
			}
			taken.note(prefix, p.Sent, settled.Worst())
			h.add(settled)
		}
	})
}

// chargeChange voids a probe that met a change of path. A neighbour can announce those at will, so it goes
// to its prover's account on that neighbour's present route, or else on the one that planned it.
func (ps *probes) chargeChange(planned *route, h *hop, p verdict.Probe) {
	if heir := ps.routes.to(p.Host); heir != nil && len(heir.hops) > 0 && heir.verdict.Path[0] == planned.verdict.Path[0] {
		if i := slices.IndexFunc(heir.hops, func(other *hop) bool { return other.prover == h.prover }); i >= 0 {
			planned, h = heir, heir.hops[i]
		}
	}
	if h.void(p, voidRouteChange); planned.retired {
		ps.routes.past.keep(planned, p.Settled)
	}
}

// excused voids a probe that a failure here or at the prover may have cost its reply. Where the
// time of the failure is known, the answered probes go too: keeping only those would make a blind
// verifier say ok.
func (ps *probes) excused(h *hop, t *target, p verdict.Probe) bool {
	missing, deadline := p.Outcome == ledger.Missing, h.prover.deadline
	if missing {
		t.ticket.Missed()
	}
	dropped := h.replies.covers(ps.router.dropChance(t, p, h.Packets), missing) || !missing && h.runs.covers(ps.router.dropChance(t, p, 1), p.Short)
	switch failure := h.failureAt(p.Sent); {
	case failure != "":
		h.void(p, failure)
	case !missing && !dropped:
		return false
	case missing && ps.router.mayHaveOverflowed(p.Sent):
		h.forgive(p, voidSocket, "the socket for replies overflows, which would hide a fault on the path; look for a flood to its port")
	case dropped:
		h.forgive(p, voidOwnQueue, "our own queue on "+t.exit.Link+" drops or delays packets, which would hide a fault on the path")
	case t.ticket.Doubtful():
		h.forgive(p, voidReused, "its stored secrets go unanswered, and may have been used before this machine was restored; check that the portal can be reached")
	case ps.router.deaf(p.Sent, deadline):
		h.void(p, voidReturn)
		h.deaf = ps.router.whyDeaf()
		h.retract(verdict.Span{From: ps.router.lastReply - deadline, To: p.Settled, Cause: voidReturn})
	default:
		return false
	}
	return true
}

// hopOn returns the route's hop on a link, or nil. The route may be nil.
func (r *route) hopOn(link grants.Link) *hop {
	if r != nil {
		for _, h := range r.hops {
			if h.supply.Link == link {
				return h
			}
		}
	}
	return nil
}

package engine

import (
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// probes follows each probe from the moment that it has left until it is passed to
// the tests, or voided.
type probes struct {
	settings *Settings
	routes   *routes
	tickets  *tickets

	ledger *ledger.Ledger[target]
	// orphans counts the probes whose route had gone by the time that they left.
	orphans uint64
}

// A target is what a probe tests.
type target struct {
	route *route
	hop   *hop
}

// enter takes a probe that the stamp program has sent.
func (ps *probes) enter(sent bpf.Sent, now time.Duration) {
	grant, i, index := ps.tickets.read(sent.Token)
	switch r := ps.routes.byID[sent.Route]; {
	case r == nil || i >= len(r.hops):
		ps.orphans++
	case grant == nil:
		r.hops[i].void(now, voidExpired)
	default:
		ps.expect(target{r, r.hops[i]}, grant, index, sent, now)
	}
}

// expect notes what the reply to a probe must say.
func (ps *probes) expect(t target, grant *grants.Held, index uint32, sent bpf.Sent, now time.Duration) {
	if !sent.Own {
		sent.Source = ps.settings.publicSource(sent.Source)
	}
	probe := ledger.Probe[target]{
		Owner: t, Grant: grant.Expander, Index: index, Sent: sent.Time, Flow: sent.Flow, Destination: sent.Destination,
		Route: protocol.NewRouteID(sent.Source, sent.Destination),
	}
	if ps.settings.BindLength {
		probe.Length = sent.Length
	}
	if !ps.ledger.Add(probe) {
		t.hop.void(now, voidLedger)
	}
}

// receive reports whether a reply answers one of the probes.
func (ps *probes) receive(reply *protocol.Reply) bool { return ps.ledger.Receive(reply) }

// settle passes the probes whose deadline is over to their tests, but for those that
// something of ours may have touched. lastDrop is that of the Inbox.
func (ps *probes) settle(now, deadline, lastDrop time.Duration) {
	ps.ledger.Settle(now-deadline, func(p *ledger.Probe[target]) {
		r, h, outcome := p.Owner.route, p.Owner.hop, p.Outcome
		if outcome != ledger.Missing && !h.prover.Heard.Load() {
			h.prover.Heard.Store(true)
		}
		if h.Predecessor == 0 && outcome.Invalid() {
			outcome = max(outcome&^ledger.WrongPredecessor, ledger.Valid)
		}
		prefix, steady := ps.routes.steady(r, p.Destination, p.Sent)
		// A failure here or at the prover voids the answered probes of its time too: keeping
		// only those would make a blind verifier say ok. It cannot explain an invalid reply.
		switch failure := h.prover.failureAt(p.Sent); {
		case !steady:
			h.void(now, voidRouteChange)
		case r.paused():
			h.void(now, voidCarrier)
		case !outcome.Invalid() && p.Sent <= lastDrop:
			h.void(now, voidSocket)
		case !outcome.Invalid() && failure != "":
			h.void(now, failure)
		default:
			r.note(prefix, p.Sent, outcome)
			h.add(now, p.Sent, p.Flow, outcome)
		}
	})
}

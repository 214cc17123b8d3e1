package verifier

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// collect enters the finished probes in the ledger, and matches the replies.
func (e *engine) collect() error {
	for read := 0; read < inboxCapacity; {
		n, err := e.inbox.receive()
		if err != nil {
			return fmt.Errorf("receive replies: %w", err)
		}
		// A probe is in the ring before its packet leaves. So after this, the
		// ledger knows every probe that the batch can answer.
		if err := e.stamper.Drain(e.enter); err != nil {
			return err
		}
		for i := range n {
			if reply := e.inbox.reply(i); reply == nil || !e.ledger.Receive(reply) && !e.tries.Receive(reply) {
				e.fakes++
			}
		}
		if read += n; n < e.inbox.batch.Len() {
			break
		}
	}
	dropped, err := e.inbox.dropped()
	if err != nil {
		return fmt.Errorf("read the reply socket's drops: %w", err)
	}
	if dropped {
		e.lastDrop = clock.Now()
	}
	return nil
}

func (e *engine) enter(sent bpf.Sent) {
	grant, i, index := e.tickets.read(sent.Token)
	switch r := e.routes[sent.Route]; {
	case r == nil || i >= len(r.hops):
		e.voided[voidRouteChange]++
	case grant == nil:
		e.void(r.hops[i], voidExpired)
	default:
		e.expect(r.hops[i], grant.Expander, index, sent)
	}
}

func (e *engine) expect(h *hop, grant *protocol.Expander, index uint32, sent bpf.Sent) {
	if !sent.Own {
		sent.Source = e.cfg.publicSource(sent.Source)
	}
	probe := ledger.Probe[*hop]{
		Owner: h, Grant: grant, Index: index, Sent: sent.Time, Flow: sent.Flow, Destination: sent.Destination,
		Route: protocol.NewRouteID(sent.Source, sent.Destination),
	}
	if e.cfg.file.BindLength {
		probe.Length = sent.Length
	}
	if !e.ledger.Add(probe) {
		e.void(h, voidLedger)
	}
}

func (e *engine) void(h *hop, cause string) {
	e.voided[cause]++
	h.prover.totals.voided++
	h.Void(e.now, cause)
}

// settle passes a probe to its tests, unless something of ours may have touched it.
func (e *engine) settle(p *ledger.Probe[*hop]) {
	h, outcome := p.Owner, p.Outcome
	if outcome != ledger.Missing && !h.prover.heard.Load() {
		h.prover.heard.Store(true)
	}
	if h.Predecessor == 0 && outcome.Invalid() {
		outcome = max(outcome&^ledger.WrongPredecessor, ledger.Valid)
	}
	prefix, steady := e.steady(h.route, p)
	if !steady {
		e.void(h, voidRouteChange)
		return
	}
	if h.route.paused() {
		e.void(h, voidCarrier)
		return
	}
	if cause := e.ownLoss(h, p.Sent); cause != "" && !outcome.Invalid() {
		e.void(h, cause)
		return
	}
	h.prover.totals.add(outcome)
	h.route.note(prefix, p.Sent, outcome)
	h.Add(e.now, p.Sent, p.Flow, outcome)
}

// ownLoss names a failure, here or at the prover, that may have lost a probe.
// Answered probes of that time are voided too: keeping only those would make a
// blind verifier say ok. No such failure can explain an invalid reply.
func (e *engine) ownLoss(h *hop, sent time.Duration) string {
	if sent <= e.lastDrop {
		return voidSocket
	}
	for _, v := range h.prover.voids {
		if v.from <= sent && sent <= v.to {
			return v.cause
		}
	}
	return ""
}

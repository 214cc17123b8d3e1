package verifier

import (
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/clock"
	"github.com/routeproof/routeproof/internal/ledger"
	"github.com/routeproof/routeproof/internal/protocol"
	"github.com/routeproof/routeproof/internal/verdict"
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
			if reply := e.inbox.reply(i); reply == nil || !e.ledger.Receive(reply) {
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
	h := e.routes[sent.Route-1].hops[i]
	if grant == nil {
		e.void(h, voidExpired)
		return
	}
	probe := ledger.Probe[*hop]{
		Owner: h, Grant: grant.Expander, Index: index, Sent: sent.Time, Flow: sent.Flow,
		Route: protocol.NewRouteID(e.cfg.publicSource(sent.Source), sent.Destination),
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
	h.Void(e.now, cause)
}

// settle passes a probe to its tests, unless a failure of ours may have touched
// it. Answered probes of that time are voided too: keeping only those would make
// a blind verifier say ok. No such failure can explain an invalid reply.
func (e *engine) settle(p *ledger.Probe[*hop]) {
	h := p.Owner
	h.prover.heard = h.prover.heard || p.Outcome != ledger.Missing
	if !p.Outcome.Invalid() {
		if p.Sent <= e.lastDrop {
			e.void(h, voidSocket)
			return
		}
		for _, v := range h.prover.voids {
			if v.from <= p.Sent && p.Sent <= v.to {
				e.void(h, v.cause)
				return
			}
		}
	}
	h.Add(e.now, p.Sent, p.Flow, p.Outcome)
}

// hear applies what a prover's portal has said since the last time.
func (e *engine) hear(p *proverAS) {
	n := p.takeNews()
	p.voids = slices.DeleteFunc(p.voids, func(v void) bool { return v.to < e.now-e.deadline-judgeEvery })
	if n.terms != p.terms {
		if p.terms.ASN != 0 {
			// The provers learn of a change up to a heartbeat later.
			n.voids = append(n.voids, void{e.now - pollCalm - e.deadline, e.now + outageMargin, voidNewTerms})
		}
		if n.terms.Sampling != p.terms.Sampling {
			e.setSampling(p, n.terms.Sampling)
		}
		p.terms = n.terms
	}
	p.voids = append(p.voids, n.voids...)

	urgent := false
	for _, h := range p.hops {
		for _, v := range n.voids {
			if retracted := h.Retract(v.from, v.to); retracted > 0 {
				e.voided[v.cause] += uint64(retracted)
			}
		}
		h.Offline, h.Heard = n.offline, p.heard
		urgent = urgent || h.Troubled()
	}
	p.urgent.Store(urgent || len(p.voids) > 0)
}

func (e *engine) setSampling(p *proverAS, share float64) {
	var test *verdict.Test
	if share < 1 {
		test = verdict.NewTest(e.cfg.expectedRate*share, e.alpha)
	}
	for _, h := range p.hops {
		h.SetSampling(test)
	}
}

package verifier

import (
	"errors"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/trial"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// A pair takes so many steps of judgeEvery: the carried probe in the first or the
// last, a pause on either side, and a fragment of the control in each between.
const (
	firstControlStep = 2
	lastStep         = firstControlStep + protocol.Fragments + 1
	// pairsAtOnce is how many pairs for one prover begin in a step, which bounds the bursts.
	pairsAtOnce = 16
)

// A round is one trial of a route's carrier, at each of its provers.
type round struct {
	route       *route
	began, sent time.Duration
	from, to    netip.Addr
	step        int
	waiting     map[*hop]int // pairs yet to begin
	pairs       []*pair
	problem     error
}

type pair struct {
	trial.Pair
	hop     *hop
	began   int // the round's step
	port    uint16
	carried secret
	control secret
}

// A secret is a tuple that has been taken.
type secret struct {
	grant *wallet.Held
	index uint32
}

func settleTry(p *ledger.Probe[*bool]) { *p.Owner = p.Outcome != ledger.Missing }

func (e *engine) newRound(r *route) *round {
	round := &round{route: r, began: e.now, to: e.trialAddress(r), waiting: map[*hop]int{}}
	if !round.to.IsValid() {
		round.problem = errors.New("it has no address for cover traffic; add one to cover_to")
	} else if round.from, round.problem = e.coverSource(round.to); round.problem == nil {
		for _, i := range r.usable {
			round.waiting[r.hops[i]] = trial.Pairs(max(r.hops[i].prover.terms.Sampling, 0.01))
		}
	}
	return round
}

// advance sends a round's next packets, and reports whether all of its probes have settled.
func (e *engine) advance(r *round) (finished bool) {
	busy := false
	for h := range r.waiting {
		for n := 0; n < pairsAtOnce && r.waiting[h] > 0 && e.beginPair(r, h); n++ {
			r.waiting[h]--
		}
	}
	for _, p := range r.pairs {
		step := r.step - p.began
		if step > lastStep {
			continue
		}
		busy, r.sent = true, e.now
		flow := coverFlow{netip.AddrPortFrom(r.from, p.port), r.to}
		var err error
		switch fragment := step - firstControlStep; {
		case step == 0 && !p.Late, step == lastStep && p.Late:
			err = e.coverSocket.sendProbe(flow, r.route.carrier, e.enterTry(p.carried, &p.Carried))
		case fragment == protocol.Fragments-1:
			e.enterTry(p.control, &p.Control)
			fallthrough
		case fragment >= 0 && fragment < protocol.Fragments:
			err = e.coverSocket.sendFragments(flow, e.tagOf(p.control).Fragments()[fragment])
		}
		if err != nil {
			r.problem = err
		}
	}
	r.step++
	return !busy && r.sent < e.now-e.deadline
}

// beginPair reports false if there are no secrets just now.
func (e *engine) beginPair(r *round, h *hop) bool {
	p := &pair{Pair: trial.Pair{Late: r.waiting[h]%2 == 0}, hop: h, began: r.step}
	// Consecutive ports, since two pairs on one flow would mix their fragments.
	e.coverSocket.port++
	p.port = 32768 | e.coverSocket.port
	for _, s := range []*secret{&p.carried, &p.control} {
		if s.grant, s.index = h.supply.Take(); s.grant == nil {
			return false
		}
	}
	r.pairs = append(r.pairs, p)
	return true
}

func (e *engine) tagOf(s secret) protocol.Tag {
	return s.grant.Tuple(s.index).Tag(e.cfg.file.ReturnAddress.Addr)
}

// enterTry expects a reply, which will set answered.
func (e *engine) enterTry(s secret, answered *bool) protocol.Tag {
	e.tries.Add(ledger.Probe[*bool]{Owner: answered, Grant: s.grant.Expander, Index: s.index, Sent: e.now})
	return e.tagOf(s)
}

func (r *round) tally(h *hop) (t trial.Tally) {
	for _, p := range r.pairs {
		if p.hop == h {
			t.Add(p.Pair)
		}
	}
	return t
}

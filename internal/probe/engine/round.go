package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/trial"
	"github.com/routeproof/routeproof/internal/trust/portal"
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
	waiting     []int // for each hop, the pairs yet to begin
	pairs       []*pair
	problem     error
}

type pair struct {
	trial.Pair
	hop              *hop
	began            int // the round's step
	port             uint16
	carried, control secret
}

// A secret is a tuple that has been taken.
type secret struct {
	grant *grants.Held
	index uint32
}

// rounds sends the probes of trials, and notes which are answered.
type rounds struct {
	settings *Settings
	sender   Sender
	ledger   *ledger.Ledger[*bool]
	port     uint16
}

func (rs *rounds) begin(r *route, to netip.Addr, now time.Duration) *round {
	round := &round{route: r, began: now, to: to, waiting: make([]int, len(r.hops))}
	if !to.IsValid() {
		round.problem = errors.New("it has no address for cover traffic; add one to cover_to")
	} else if round.from, round.problem = rs.sender.Source(to); round.problem == nil {
		for i, h := range r.hops {
			if slices.Contains(r.usable, h) {
				round.waiting[i] = trial.Pairs(max(h.prover.terms.Sampling, portal.MinSampling))
			}
		}
	}
	return round
}

// advance sends a round's next packets, and reports whether all of its probes have settled.
func (rs *rounds) advance(r *round, now time.Duration) (finished bool) {
	busy := false
	for i := range r.waiting {
		for n := 0; n < pairsAtOnce && r.waiting[i] > 0 && rs.beginPair(r, i); n++ {
			r.waiting[i]--
		}
	}
	for _, p := range r.pairs {
		step := r.step - p.began
		if step > lastStep {
			continue
		}
		busy, r.sent = true, now
		flow := Flow{netip.AddrPortFrom(r.from, p.port), r.to}
		var err error
		switch fragment := step - firstControlStep; {
		case step == 0 && !p.Late, step == lastStep && p.Late:
			rs.expect(p.hop, p.carried, &p.Carried, now)
			err = rs.sender.SendProbe(flow, r.route.Carrier, rs.settings.tag(p.carried.grant, p.carried.index))
		case fragment == protocol.Fragments-1:
			rs.expect(p.hop, p.control, &p.Control, now)
			fallthrough
		case fragment >= 0 && fragment < protocol.Fragments:
			err = rs.sender.SendFragments(flow, rs.settings.tag(p.control.grant, p.control.index).Fragments()[fragment])
		}
		if err != nil {
			r.problem = err
		}
	}
	r.step++
	return !busy && !slices.ContainsFunc(r.route.hops, func(h *hop) bool { return r.sent >= now-h.prover.deadline })
}

// beginPair reports false if there are no secrets just now.
func (rs *rounds) beginPair(r *round, hop int) bool {
	// Consecutive ports, since two pairs on one flow would mix their fragments.
	rs.port++
	p := &pair{Pair: trial.Pair{Late: r.waiting[hop]%2 == 0}, hop: r.route.hops[hop], began: r.step, port: 32768 | rs.port}
	for _, s := range []*secret{&p.carried, &p.control} {
		if s.grant, s.index = p.hop.supply.Take(); s.grant == nil {
			return false
		}
	}
	r.pairs = append(r.pairs, p)
	return true
}

// expect waits for a reply, which will set answered.
func (rs *rounds) expect(h *hop, s secret, answered *bool, now time.Duration) {
	rs.ledger.Add(ledger.Probe[*bool]{Owner: answered, Grant: s.grant.Expander, Index: s.index, Lane: h.prover.lane, Sent: now})
}

// receive reports whether a reply answers one of the probes.
func (rs *rounds) receive(reply *protocol.Reply) bool { return rs.ledger.Receive(reply) }

// result is that at the first prover which finds harm, or else at the last, and its grounds in words.
func (r *round) result() (result trial.Result, grounds string) {
	for _, h := range r.route.hops {
		var t trial.Tally
		for _, p := range r.pairs {
			if p.hop == h {
				t.Add(p.Pair)
			}
		}
		grounds = fmt.Sprintf("AS%d answered %d of %d trial probes that used it, and %d that did not", h.ASN, t.Carried, t.Pairs, t.Control)
		if result = t.Result(h.prover.terms.Sampling); result == trial.Harmful {
			break
		}
	}
	if result == trial.Unclear && r.problem != nil {
		grounds = r.problem.Error()
	}
	return result, grounds
}

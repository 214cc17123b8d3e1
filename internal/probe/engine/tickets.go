package engine

import (
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/routeproof/routeproof/internal/probe/grants"
)

// tickets keeps each route's queue in the stamp program filled with tags.
//
// A token names a tuple for its trip through the kernel, so that a queued or
// abandoned probe needs no state here. It is a grant's number (24 bits), the
// hop's index in its route (8) and the tuple's index (32).
type tickets struct {
	settings *Settings
	stamper  Stamper
	random   *rand.Rand

	numbers map[*grants.Held]uint32
	grants  map[uint32]*grants.Held
	last    uint32
}

func newTickets(s *Settings, env Env) *tickets {
	return &tickets{settings: s, stamper: env.Stamper, random: env.Random, numbers: map[*grants.Held]uint32{}, grants: map[uint32]*grants.Held{}}
}

// restock notes which of a route's provers have secrets. When that changes, the
// queue is drawn anew, since it may take a quiet route hours to work through.
func (t *tickets) restock(r *route) {
	var usable []int
	revoked := false
	for i, h := range r.hops {
		stock := h.prover.stocks[h.supply]
		revoked = revoked || stock.Revocations != h.stock.Revocations
		h.stock = stock
		if h.Blind = h.supply.Shortage(stock); h.Blind == "" {
			usable = append(usable, i)
		}
	}
	if revoked {
		maps.DeleteFunc(t.numbers, func(g *grants.Held, _ uint32) bool { return g.Revoked() })
		maps.DeleteFunc(t.grants, func(_ uint32, g *grants.Held) bool { return g.Revoked() })
	}
	if revoked || !slices.Equal(usable, r.usable) {
		t.stamper.Flush(r.id)
		r.usable = usable
	}
}

// refill tops up a route's queue. The prover of each probe is drawn at random,
// so that one who sees its own probes learns nothing about the others'.
func (t *tickets) refill(r *route) {
	if r.fill == 0 || len(r.usable) == 0 {
		return
	}
	for room := r.fill - t.stamper.Queued(r.id); room > 0; room-- {
		i := r.usable[t.random.IntN(len(r.usable))]
		grant, index := r.hops[i].supply.Take()
		if grant == nil {
			return
		}
		t.stamper.Enqueue(r.id, t.settings.tag(grant, index).Fragments(), t.token(grant, i, index))
	}
}

func (t *tickets) token(grant *grants.Held, hop int, index uint32) uint64 {
	n, ok := t.numbers[grant]
	if !ok {
		t.last = (t.last + 1) % (1 << 24)
		n = t.last
		t.numbers[grant], t.grants[n] = n, grant
	}
	return uint64(n)<<40 | uint64(hop)<<32 | uint64(index)
}

// read returns a nil grant if that has been revoked.
func (t *tickets) read(token uint64) (grant *grants.Held, hop int, index uint32) {
	if grant = t.grants[uint32(token>>40)]; grant != nil && grant.Revoked() {
		grant = nil
	}
	return grant, int(uint8(token >> 32)), uint32(token)
}

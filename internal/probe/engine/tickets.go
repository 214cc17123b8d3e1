package engine

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// tickets keeps each route's queue in the stamp program filled with tags.
//
// A token names a tuple for its trip through the kernel, so that a queued or
// abandoned probe needs no state here. It is an issue's number, and the tuple's index.
type tickets struct {
	settings *Settings
	stamper  Stamper
	random   *rand.Rand

	numbers map[*grants.Held]uint32
	issues  map[uint32]*issue
	last    uint32
}

// An issue is a grant that tickets have been taken from.
type issue struct {
	*grants.Held
	grants.Link
	prover *prover
}

func newTickets(s *Settings, env Env) *tickets {
	return &tickets{settings: s, stamper: env.Stamper, random: env.Random, numbers: map[*grants.Held]uint32{}, issues: map[uint32]*issue{}}
}

// restock notes which of a route's provers have secrets. When that changes, the
// queue is drawn anew, since it may take a quiet route hours to work through.
func (t *tickets) restock(r *route) {
	var usable []*hop
	revocations := 0
	for _, h := range r.targets {
		h.stock = h.prover.stocks[h.supply]
		revocations += h.stock.Revocations
		shortage := h.supply.Shortage(h.stock)
		if h.Blind = cmp.Or(shortage, h.deaf); shortage == "" {
			usable = append(usable, h)
		}
	}
	if revocations != r.revocations {
		maps.DeleteFunc(t.numbers, func(g *grants.Held, _ uint32) bool { return g.Revoked() })
		maps.DeleteFunc(t.issues, func(_ uint32, i *issue) bool { return i.Revoked() })
	}
	if revocations != r.revocations || !slices.Equal(usable, r.usable) {
		t.stamper.Flush(r.id)
		r.usable, r.revocations = usable, revocations
	}
}

// refill tops up a route's queue. The prover of each probe is drawn at random,
// so that one who sees its own probes learns nothing about the others'.
func (t *tickets) refill(r *route) {
	if r.fill == 0 || len(r.usable) == 0 {
		return
	}
	for room := r.fill - t.stamper.Queued(r.id); room > 0; room-- {
		h := r.usable[t.random.IntN(len(r.usable))]
		grant, index := h.supply.Take()
		if grant == nil {
			return
		}
		if tag := t.settings.tag(grant, index); r.Carrier == protocol.CarrierOption || !tag.Mistakable() {
			t.stamper.Enqueue(r.id, tag.Fragments(), t.token(h, grant, index))
		}
	}
}

func (t *tickets) token(h *hop, grant *grants.Held, index uint32) uint64 {
	n, ok := t.numbers[grant]
	if !ok {
		t.last++
		n = t.last
		t.numbers[grant], t.issues[n] = n, &issue{grant, h.supply.Link, h.prover}
	}
	return uint64(n)<<32 | uint64(index)
}

// read returns a nil issue if that has been revoked.
func (t *tickets) read(token uint64) (i *issue, index uint32) {
	if i = t.issues[uint32(token>>32)]; i != nil && i.Revoked() {
		i = nil
	}
	return i, uint32(token)
}

package verifier

import (
	"fmt"
	"maps"
	"slices"

	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// A ticketBook names tuples for the trip through the kernel, so that a queued
// or abandoned probe needs no state here. A token is a grant's number (24 bits),
// the hop's index in its route (8) and the tuple's index (32).
type ticketBook struct {
	numbers map[*wallet.Held]uint32
	grants  map[uint32]*wallet.Held
	last    uint32
}

func (b *ticketBook) token(grant *wallet.Held, hop int, index uint32) uint64 {
	n, ok := b.numbers[grant]
	if !ok {
		if b.numbers == nil {
			b.numbers, b.grants = map[*wallet.Held]uint32{}, map[uint32]*wallet.Held{}
		}
		b.last = (b.last + 1) % (1 << 24)
		n = b.last
		b.numbers[grant], b.grants[n] = n, grant
	}
	return uint64(n)<<40 | uint64(hop)<<32 | uint64(index)
}

// read returns a nil grant if that has been revoked.
func (b *ticketBook) read(token uint64) (grant *wallet.Held, hop int, index uint32) {
	if grant = b.grants[uint32(token>>40)]; grant != nil && grant.Revoked() {
		grant = nil
	}
	return grant, int(uint8(token >> 32)), uint32(token)
}

func (b *ticketBook) forgetRevoked() {
	maps.DeleteFunc(b.numbers, func(g *wallet.Held, _ uint32) bool { return g.Revoked() })
	maps.DeleteFunc(b.grants, func(_ uint32, g *wallet.Held) bool { return g.Revoked() })
}

// refill tops up a route's queue. The prover of each probe is drawn at random,
// so that one who sees its own probes learns nothing about the others'.
func (e *engine) refill(r *route) {
	if len(r.usable) == 0 {
		return
	}
	for room := r.fill - e.stamper.Queued(r.id); room > 0; room-- {
		i := r.usable[e.random.IntN(len(r.usable))]
		grant, index := r.hops[i].supply.Take()
		if grant == nil {
			return
		}
		e.stamper.Enqueue(r.id, grant.Tuple(index).Tag(e.cfg.file.ReturnAddress.Addr).Fragments(), e.tickets.token(grant, i, index))
	}
}

// restock notes which of a route's provers have secrets. When that changes, the
// queue is drawn anew, since it may take a quiet route hours to work through.
func (e *engine) restock(r *route) {
	var usable []int
	revoked := false
	for i, h := range r.hops {
		stock := e.stocks[h.supply]
		revoked = revoked || stock.Revocations != h.stock.Revocations
		h.stock = stock
		if h.Blind = h.blindness(); h.Blind == "" {
			usable = append(usable, i)
		}
	}
	if revoked {
		e.tickets.forgetRevoked()
	}
	if revoked || !slices.Equal(usable, r.usable) {
		e.stamper.Flush(r.id)
		r.usable = usable
	}
}

// blindness says why a hop cannot be probed, or nothing if it can.
func (h *hop) blindness() string {
	disk, fetch := h.supply.diskProblem.Load(), h.supply.fetchProblem.Load()
	switch {
	case h.stock.Ready > 0 || h.stock.Installed > 0 && disk == nil:
		return ""
	case disk != nil:
		return "no usable secrets: " + *disk
	case fetch != nil:
		return "no usable secrets: " + *fetch
	case h.stock.Lasting > 0:
		return fmt.Sprintf("no usable secrets: waiting for the prover to install our grant; if this lasts, ask AS%d whether it runs", h.ASN)
	}
	return "no usable secrets: waiting for the portal"
}

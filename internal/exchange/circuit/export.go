// Package circuit holds SIXPACK's two circuits, EXPORT-ALL and SELECT-BEST. A
// lane is one member's instance of a circuit. Every input and output is one
// party's XOR share.
package circuit

import "github.com/routeproof/routeproof/internal/exchange/gmw"

// A Policy has a bit for each member: whether a route may be exported to it.
type Policy []byte

// PolicySize is the length of a policy.
func PolicySize(members int) int { return (members + 7) / 8 }

// Bit returns a member's bit.
func (p Policy) Bit(member int) byte { return p[uint(member)/8] >> (uint(member) % 8) & 1 }

// Flip inverts a member's bit.
func (p Policy) Flip(member int) { p[member/8] ^= 1 << (member % 8) }

// A Route is the input of EXPORT-ALL.
type Route struct {
	Key    gmw.Key
	Policy Policy
}

// ExportCost is what ExportAll spends.
func ExportCost(routes, members int) gmw.Cost { return gmw.Cost{Wide: gmw.Words(routes * members)} }

// ExportAll gives each member from first up to end the key of each route that is
// exported to it, and the dummy key, all zeros, for the others. It reuses the
// memory of out, and returns the keys by member, then by route.
func ExportAll(p *gmw.Party, out []byte, routes []Route, first, end int) ([]byte, error) {
	lanes := len(routes) * (end - first)
	keys, selected := make([]gmw.Key, len(routes)), make(gmw.Plane, gmw.Words(lanes))
	for r := range routes {
		keys[r] = routes[r].Key
		policy := routes[r].Policy
		for m, lane := first, uint(r); m < end; m, lane = m+1, lane+uint(len(routes)) {
			selected[lane/64] |= uint64(policy.Bit(m)) << (lane % 64)
		}
	}
	if cap(out) < lanes*gmw.KeySize {
		out = make([]byte, lanes*gmw.KeySize)
	}
	out = out[:lanes*gmw.KeySize]
	return out, p.MaskKeys(out, selected, keys)
}

package engine

import (
	"maps"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/probe/verdict"
)

const (
	// An account outlives its route by keepAccounts, if there are no more than maxAccounts such.
	keepAccounts = time.Hour
	maxAccounts  = 1 << 14
)

// pastAccounts hands the accounts of hops on to the routes that replace theirs. A
// neighbour can change or withdraw a path at will, and that must wipe nothing.
type pastAccounts map[accountKey]pastAccount

// An accountKey is what a neighbour cannot change without losing the traffic or the prover.
type accountKey struct {
	anchor            netip.Prefix
	neighbour, prover uint32
}

type pastAccount struct {
	verdict.Account
	at time.Duration
}

func keyOf(r *route, h *hop) accountKey { return accountKey{r.anchor, r.verdict.Path[0], h.ASN} }

// keep takes those of a route that retires.
func (past pastAccounts) keep(r *route, now time.Duration) {
	for _, h := range r.hops {
		if _, known := past[keyOf(r, h)]; known || len(past) < maxAccounts {
			past[keyOf(r, h)] = pastAccount{h.Account, now}
		}
	}
}

// handOn gives them to a new route, whose first prefix comes from an old one or from nil.
func (past pastAccounts) handOn(r, old *route) {
	for _, h := range r.hops {
		if p, ok := past[keyOf(r, h)]; ok {
			h.Account = p.Account
		}
		for i := 0; old != nil && i < len(old.hops); i++ {
			if old.hops[i].ASN == h.ASN && old.verdict.Path[0] == r.verdict.Path[0] {
				h.Account = old.hops[i].Account
			}
		}
	}
}

func (past pastAccounts) forget(now time.Duration) {
	maps.DeleteFunc(past, func(_ accountKey, p pastAccount) bool { return p.at < now-keepAccounts })
}

package verdict

import (
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	// echoProbes is how long an echo is remembered. It shows in nine of ten probes that it reaches.
	echoProbes = 1024
	// Packets that have lost more than wornHops may have had their TTL lowered already, and doom
	// only shows further on. Those with less than spentHops left may expire before the next prover.
	wornHops  = 20
	spentHops = 16
)

// replies is what a prover's recent replies have shown beside their outcomes. Each field counts down from the last such reply.
type replies struct {
	some                          bool
	unvouched, plain, worn, spent int
	// An invalid reply came beside a valid one: for another packet, or for the same.
	echoedOther, echoedSame int
}

func (r *replies) add(said ledger.Remarks) {
	r.some = true
	countDown := func(n *int, again bool, from int) {
		if *n = max(0, *n-1); again {
			*n = from
		}
	}
	countDown(&r.unvouched, said.Unvouched, recentProbes)
	countDown(&r.plain, said.Plain, recentProbes)
	countDown(&r.worn, said.HopsGone > wornHops, recentProbes)
	countDown(&r.spent, said.HopsGone > 0 && said.HopsLeft < spentHops, recentProbes)
	countDown(&r.echoedOther, said.Outranked.OtherPacket(), echoProbes)
	countDown(&r.echoedSame, said.Outranked.Invalid() && !said.Outranked.OtherPacket(), echoProbes)
}

// mayBeEcho reports an invalid reply that anybody downstream could have caused, by sending the tag
// to a router that did not answer the real packet. It then says no more than a missing one.
func (r *replies) mayBeEcho(o ledger.Outcome, samples bool) bool {
	if o.OtherPacket() {
		return r.echoedOther > 0 || samples
	}
	return o.Invalid() && r.echoedSame > 0
}

// mayDoom reports packets whose TTL, as this prover saw it, could explain a later prover's fault.
func (r *replies) mayDoom(said ledger.Outcome) bool {
	return r.spent > 0 || said&ledger.Doomed != 0 && (r.worn > 0 || r.plain > 0)
}

// protocol is the oldest version among them, or zero.
func (r *replies) protocol() int {
	switch {
	case !r.some:
		return 0
	case r.plain > 0:
		return protocol.Version
	}
	return protocol.Latest
}

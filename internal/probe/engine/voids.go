package engine

import (
	"slices"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// Why a probe was voided, as the status names it.
const (
	VoidRing        = "ring_overflow"    // its event did not fit the ring
	voidSocket      = "socket_drops"     // its reply may have been dropped here
	voidLedger      = "ledger_full"      // too many probes were pending
	voidExpired     = "expired"          // its grant expired or was withdrawn
	voidRouteChange = "route_change"     // its prefix changed path, or had only just
	voidCarrier     = "carrier_unsafe"   // its carrier turned out to harm the path
	voidNewTerms    = "terms_changed"    // the prover's sampling or delay changed, or it ceased to follow runs
	voidUnseen      = "not_seen_leaving" // this router dropped it, or spread it over several uplinks
	voidElsewhere   = "other_neighbour"  // it left for a neighbour whose path lacks its prover
	voidOwnQueue    = "own_queue"        // our uplink's queue or device may have dropped it
	voidReturn      = "return_path"      // the return address could not be reached
	voidDown        = "prover_down"      // its prover was down
	voidReused      = "maybe_reused"     // its secret may have been used before a restore
)

// proverCause names a prover's outage. Another network chooses the cause, so
// only known ones get a name of their own.
func proverCause(c portal.Cause) string {
	if c == grants.MaybeReused {
		return voidReused
	}
	if !slices.Contains(portal.Causes[:], c) {
		c = "outage"
	}
	return "prover_" + string(c)
}

// VoidCauses lists them all, so that each has a series before its first probe.
func VoidCauses() []string {
	all := []string{
		VoidRing, voidSocket, voidLedger, voidExpired, voidRouteChange, voidCarrier, voidNewTerms, proverCause(""),
		voidUnseen, voidElsewhere, voidOwnQueue, voidReturn, voidDown, voidReused, verdict.Unsampled,
	}
	for _, c := range portal.Causes {
		all = append(all, proverCause(c))
	}
	return all
}

package engine

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

// Why a probe was voided, as the status names it.
const (
	VoidRing        = "ring_overflow"  // its event did not fit the ring
	voidSocket      = "socket_drops"   // its reply may have been dropped here
	voidLedger      = "ledger_full"    // too many probes were pending
	voidExpired     = "expired"        // its grant expired or was withdrawn
	voidRouteChange = "route_change"   // its prefix changed path, or had only just
	voidCarrier     = "carrier_unsafe" // its carrier turned out to harm the path
	voidNewTerms    = "terms_changed"  // the prover's sampling or delay changed
)

// A span is the sending times whose probes must stay out of the tests.
type span struct {
	from, to time.Duration
	cause    string
}

// proverCause names a prover's outage. Another network chooses the cause, so
// only known ones get a name of their own.
func proverCause(c portal.Cause) string {
	if !slices.Contains(portal.Causes[:], c) {
		c = "outage"
	}
	return "prover_" + string(c)
}

// VoidCauses lists them all, so that each has a series before its first probe.
func VoidCauses() []string {
	all := []string{VoidRing, voidSocket, voidLedger, voidExpired, voidRouteChange, voidCarrier, voidNewTerms, proverCause("")}
	for _, c := range portal.Causes {
		all = append(all, proverCause(c))
	}
	return all
}

// Package bitproof is SPIDeR's scheme. An elector commits to one bit for each
// prefix and class, which says whether it has such a route. A producer checks that
// its own routes' bits are 1. A consumer checks that the bits of every class above
// what it got are 0. If the promise is broken, one of them finds out.
package bitproof

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// The kinds of finding that come with evidence.
const (
	BadProof        vpref.Kind = "bad-proof"        // a signed proof that is not of the commitment
	DeniedInput     vpref.Kind = "denied-input"     // the bit of a route that the elector had is 0
	BetterRoute     vpref.Kind = "better-route"     // it had a route above the one that it exported
	Withheld        vpref.Kind = "withheld"         // it had a route above null, and exported none
	ForbiddenExport vpref.Kind = "forbidden-export" // it exported a route below null
	Unwatched       vpref.Kind = "unwatched"        // its proof leaves out a watched prefix
	FailedChallenge vpref.Kind = "failed-challenge" // its answer goes against a message that it signed
)

// Scheme holds promises that rank classes of routes.
var Scheme = &vpref.Scheme{
	Name: "classes", FirstLine: "routeproof spider proof v1\n",
	PartDomain: "proof", ChallengeDomain: "challenge", AnswerDomain: "answer", StrictAnswers: true,
	BadProof: BadProof, Unwatched: Unwatched, FailedChallenge: FailedChallenge, Unbacked: "unbacked",
	Wording: vpref.Wording{
		Proof: "proof", Prove: "prove", Committed: "routing state", WrongFirstLine: "it is not a SPIDeR proof of version 1",
		Route: describe, Imported: importDeed, Exported: exportDeed,
	},
}

func init() {
	Scheme.Parse, Scheme.OpenTerms = parse, openTerms // both refer to Scheme
	Scheme.RegisterEvidence(DeniedInput, BetterRoute, Withheld, ForbiddenExport)
}

func describe(r route.Route) string {
	if r == route.Null {
		return "no route"
	}
	return "the route " + r.String()
}

func importDeed(t *vpref.Terms, _ netip.Prefix, q *message.Quote) string {
	if q == nil {
		return fmt.Sprintf("was sent no route by AS%d", t.Neighbour)
	}
	return fmt.Sprintf("acknowledged that AS%d gave it %s at %s", t.Neighbour, describe(q.Route), vpref.Stamp(q.Time))
}

func exportDeed(t *vpref.Terms, _ netip.Prefix, q *message.Quote) string {
	if q == nil {
		return fmt.Sprintf("sent AS%d no route", t.Neighbour)
	}
	return fmt.Sprintf("signed that it gave AS%d %s at %s", t.Neighbour, describe(q.Source(t.Elector)), vpref.Stamp(q.Time))
}

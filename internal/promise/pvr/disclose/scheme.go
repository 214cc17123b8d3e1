package disclose

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// The kinds of finding that come with evidence. Equivocation is SPIDeR's.
const (
	BadDisclosure   vpref.Kind = "pvr-bad-disclosure"   // a signed disclosure that is not of the commitment
	DeniedRoute     vpref.Kind = "pvr-denied-route"     // the bit of a route that reached an operator is 0
	ShorterRoute    vpref.Kind = "pvr-shorter-route"    // a route bound an operator to a shorter result
	Withheld        vpref.Kind = "pvr-withheld"         // a route bound an operator, and it gave none
	StrayRoute      vpref.Kind = "pvr-stray-route"      // a result that cannot have reached its operator
	Unwatched       vpref.Kind = "pvr-unwatched"        // a watched prefix is left out
	FailedChallenge vpref.Kind = "pvr-failed-challenge" // an answer goes against a signed message
)

// The kinds that are cause for alarm, but prove nothing to others.
const (
	Unbacked     vpref.Kind = "pvr-unbacked"     // a route lacks its producer's signature
	Unverifiable vpref.Kind = "pvr-unverifiable" // the terms do not suffice for their promise
)

const firstLine = "routeproof pvr disclosure v1\n"

// Scheme holds promises that are route-flow graphs.
var Scheme = &vpref.Scheme{
	Name: "graph", FirstLine: firstLine,
	PartDomain: "pvr disclosure v1", ChallengeDomain: "pvr challenge v1", AnswerDomain: "pvr answer v1",
	BadProof: BadDisclosure, Unwatched: Unwatched, FailedChallenge: FailedChallenge, Unbacked: Unbacked,
	Wording: vpref.Wording{
		Proof: "disclosure", Prove: "disclose", Committed: "graph's values",
		WrongFirstLine: fmt.Sprintf("it does not begin with %q", firstLine), FirstLineApart: true,
		Route: describe, Imported: importDeed, Exported: exportDeed,
	},
}

func init() {
	Scheme.Parse = parse // both refer to Scheme
	Scheme.OpenTerms = func(keys sign.Opener, s sign.Signed) (*vpref.Terms, error) { return shared(OpenTerms(keys, s)) }
	Scheme.RegisterEvidence(DeniedRoute, ShorterRoute, Withheld, StrayRoute)
}

// parse refuses a policy with a promise that its consumer could not rely on.
func parse(name string, text []byte, key *sign.Key) (*vpref.Elector, error) {
	p, err := policy.Parse(name, text)
	if err != nil {
		return nil, err
	}
	e, err := Seal(p, key)
	if err != nil {
		return nil, config.Errorf("%s: %w", name, err)
	}
	for _, asn := range p.Neighbours {
		t, err := e.Terms(asn)
		if err != nil {
			return nil, config.Errorf("%s: %w", name, err)
		}
		if why := t.Shortfalls(); why != nil {
			return nil, config.Errorf("%s: AS%d cannot verify its promise: %s; run \"routeproof pvr check\" on the file", name, asn, why[0])
		}
	}
	return &e.Elector, nil
}

func shared(t *Terms, err error) (*vpref.Terms, error) {
	if err != nil {
		return nil, err
	}
	return &t.Terms, nil
}

func hops(n int) string { return plural.Count(n, "hop", "hops") }

func describe(r route.Route) string {
	if r == route.Null {
		return "no route"
	}
	return fmt.Sprintf("the route %s (%s)", r, hops(r.Length()))
}

func importDeed(t *vpref.Terms, p netip.Prefix, q *message.Quote) string {
	return fmt.Sprintf("had from AS%d %s", t.Neighbour, describe(t.CoveredInput(p, cmp.Or(q, &message.Quote{}).Route)))
}

func exportDeed(t *vpref.Terms, p netip.Prefix, q *message.Quote) string {
	return fmt.Sprintf("gave AS%d %s", t.Neighbour, describe(t.CoveredExport(p, cmp.Or(q, &message.Quote{}).Source(t.Elector))))
}

package disclose

import (
	"fmt"
	"math/bits"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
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

func init() {
	evidence.Register(string(FailedChallenge), verifyFailedChallenge)
	for _, kind := range []vpref.Kind{BadDisclosure, DeniedRoute, ShorterRoute, Withheld, StrayRoute, Unwatched} {
		evidence.Register(string(kind), func(keys sign.Opener, items map[string][]byte) (evidence.Verdict, error) {
			return verifyPart(kind, keys, items)
		})
	}
}

// An audit finds what a part shows by itself, to anybody.
type audit struct {
	*layout
	terms      *Terms
	commitment *vpref.Commitment
	batch      mtt.Batch
	room       []claim
}

func newAudit(t *Terms, c *vpref.Commitment) (*audit, error) {
	return &audit{layout: newLayout(t.View), terms: t, commitment: c}, t.governs(c)
}

func openAudit(keys sign.Opener, terms, commitment sign.Signed) (*audit, error) {
	t, err := OpenTerms(keys, terms)
	if err != nil {
		return nil, err
	}
	c, err := vpref.OpenCommitment(keys, commitment)
	if err != nil {
		return nil, err
	}
	return newAudit(t, c)
}

// run reads a part and reports its breaches. It returns whether the part could be read.
func (a *audit) run(p *part, report func(vpref.Finding)) bool {
	t, w := a.terms, a.terms.View
	breach := func(kind vpref.Kind, prefix netip.Prefix, deed string) {
		items := map[string][]byte{"terms": t.Signed, "commitment": a.commitment.Signed, "disclosure": p.signed, "prefix": wire.AppendPrefix(nil, prefix)}
		text := fmt.Sprintf("In its commitment of %s, AS%d %s.", a.commitment.When(), t.Elector, deed)
		report(vpref.Finding{Kind: kind, Prefix: prefix, Text: text, Evidence: &evidence.File{Kind: string(kind), Items: items}})
	}
	if err := a.read(p); err != nil {
		breach(BadDisclosure, netip.Prefix{}, fmt.Sprintf("fixed its graph's values, but the disclosure that it signed for AS%d is false: %v", w.Neighbour, err))
		return false
	}
	for _, i := range p.strays {
		c := &p.claims[i]
		a.inference.Run(&c.Claim)
		v := a.inference.Strays[0]
		breach(StrayRoute, c.prefix, fmt.Sprintf("%s, which cannot be the result of %s", a.deed(v, c), w.Expression(v)))
	}
	for at, o := range a.openings {
		for i, due := range o.due {
			denied, admitted := due.Ones&^p.ones[at][i][0], due.Zeros&p.ones[at][i][0]
			if denied|admitted == 0 {
				continue
			}
			c, op := &p.claims[o.claims[i]], w.Vertices[o.vertex].Describe()
			if a.inference.Run(&c.Claim); denied != 0 {
				breach(DeniedRoute, c.prefix, fmt.Sprintf("denies that its %s operator had %s to %s, though by its own disclosure to AS%d such a route reached it",
					op, aRoute(bits.TrailingZeros64(denied), o.width), c.prefix, w.Neighbour))
				continue
			}
			kind := ShorterRoute
			if a.inference.Values[due.Chosen] == route.Null {
				kind = Withheld
			}
			breach(kind, c.prefix, fmt.Sprintf("%s, though its %s operator had %s, and the graph is %s",
				a.deed(due.Chosen, c), op, aRoute(bits.TrailingZeros64(admitted), o.width), w.Expression(due.Chosen)))
		}
	}
	for _, watched := range t.watch.Within(p.covers) {
		if _, found := p.find(watched.Prefix); !found && !p.down {
			breach(Unwatched, watched.Prefix, fmt.Sprintf("had agreed to hold %s for AS%d, but its disclosure leaves that prefix out", watched.Prefix, w.Neighbour))
		}
	}
	return true
}

func aRoute(bit, width int) string {
	if bit == width-1 {
		return "a route"
	}
	return "a route of at most " + hops(bit)
}

func hops(n int) string {
	if n == 1 {
		return "1 hop"
	}
	return fmt.Sprintf("%d hops", n)
}

func describe(r route.Route) string {
	if r == route.Null {
		return "no route"
	}
	return fmt.Sprintf("the route %s (%s)", r, hops(r.Length()))
}

// deed words a variable's value, for the claim that the inference last ran on.
func (a *audit) deed(v int, c *claim) string {
	if vertex := &a.terms.View.Vertices[v]; vertex.Kind == graph.Output {
		return fmt.Sprintf("gave AS%d %s to %s", vertex.Network, describe(a.inference.Values[v]), c.prefix)
	}
	return fmt.Sprintf("chose %s to %s at a step of its graph", describe(a.inference.Values[v]), c.prefix)
}

func (a *audit) verdict(f vpref.Finding) evidence.Verdict {
	return evidence.Verdict{Accused: a.terms.Elector, Neighbour: a.terms.View.Neighbour, Prefix: f.Prefix, Time: a.commitment.Time, Explanation: f.Text}
}

// verifyPart audits the part again, and looks for this kind of breach at the prefix.
func verifyPart(kind vpref.Kind, keys sign.Opener, items map[string][]byte) (v evidence.Verdict, err error) {
	a, err := openAudit(keys, items["terms"], items["commitment"])
	if err != nil {
		return v, err
	}
	p, err := a.open(keys, items["disclosure"])
	if err != nil {
		return v, fmt.Errorf("the disclosure is refused: %w", err)
	}
	err = fmt.Errorf("its signed statements are genuine, but they show no breach of the kind %q at the prefix that it names", kind)
	a.run(p, func(f vpref.Finding) {
		if err != nil && f.Kind == kind && string(wire.AppendPrefix(nil, f.Prefix)) == string(items["prefix"]) {
			v, err = a.verdict(f), nil
		}
	})
	return v, err
}

package vpref

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Kind is a sort of finding. Those that can be proven also name their evidence.
type Kind string

// The kinds that come with evidence.
const (
	Equivocation    Kind = "equivocation"     // two commitments for one moment
	BadProof        Kind = "bad-proof"        // a signed proof that is not of the commitment
	DeniedInput     Kind = "denied-input"     // the bit of a route that the elector had is 0
	BetterRoute     Kind = "better-route"     // it had a route above the one that it exported
	Withheld        Kind = "withheld"         // it had a route above null, and exported none
	ForbiddenExport Kind = "forbidden-export" // it exported a route below null
	Unwatched       Kind = "unwatched"        // its proof leaves out a watched prefix
	FailedChallenge Kind = "failed-challenge" // its answer goes against a message that it signed
)

// The kinds that rest on the neighbour's own word, until a challenge settles them.
const (
	InputMismatch  Kind = "input-mismatch"  // the proof does not have the route that was sent
	ExportMismatch Kind = "export-mismatch" // the proof does not have the route that was received
	SessionDown    Kind = "session-down"    // the elector says that BGP was down
)

// A Finding is something wrong with a proof.
type Finding struct {
	Kind   Kind         `json:"kind"`
	Prefix netip.Prefix `json:"prefix,omitzero"`
	Text   string       `json:"text"`
	// Evidence is nil for a finding that cannot be proven yet.
	Evidence *evidence.File `json:"-"`
}

func init() {
	evidence.Register(string(Equivocation), verifyEquivocation)
	evidence.Register(string(FailedChallenge), verifyFailedChallenge)
	for _, kind := range []Kind{BadProof, DeniedInput, BetterRoute, Withheld, ForbiddenExport, Unwatched} {
		evidence.Register(string(kind), kind.verifyPart)
	}
}

// An audit finds what a part shows by itself, to anybody.
type audit struct {
	terms      *classes.Terms
	commitment *Commitment
	watch      route.Table
	batch      mtt.Batch
}

func newAudit(t *classes.Terms, c *Commitment) (*audit, error) {
	return &audit{terms: t, commitment: c, watch: watched(t.Promise)}, c.under(t)
}

// run reads a part and reports its breaches. It returns whether the part could be read.
func (a *audit) run(p *part, report func(Finding)) bool {
	t := a.terms
	breach := func(kind Kind, prefix netip.Prefix, format string, args ...any) {
		items := map[string][]byte{"terms": t.Signed, "commitment": a.commitment.Signed, "proof": p.signed, "prefix": wire.AppendPrefix(nil, prefix)}
		text := fmt.Sprintf("In its commitment of %s, AS%d %s.", stamp(a.commitment.Time), t.Elector, fmt.Sprintf(format, args...))
		report(Finding{kind, prefix, text, &evidence.File{Kind: string(kind), Items: items}})
	}
	if err := p.read(t, a.commitment, &a.batch); err != nil {
		breach(BadProof, netip.Prefix{}, "fixed its routing state, but the proof that it signed for AS%d is false: %v", t.Neighbour, err)
		return false
	}
	for i, c := range p.claims {
		k := p.classes[i]
		if k.input != classes.Null && !p.ones[i].Has(k.input) {
			breach(DeniedInput, c.prefix, "denies having any route to %s in the class of the one that it says it had from AS%d (%s)", c.prefix, t.Neighbour, c.input)
		}
		forbidden := c.forbidden(t, k)
		if forbidden.Has(classes.Null) {
			breach(ForbiddenExport, c.prefix, "gave AS%d the route %s to %s, of class %q, which it promised never to give it", t.Neighbour, c.export, c.prefix, t.Classes.Name(k.export))
			continue
		}
		for better := range forbidden.And(p.ones[i]).All() {
			if c.export == route.Null {
				breach(Withheld, c.prefix, "had a route to %s of class %q, which it promised to pass on, but gave AS%d none", c.prefix, t.Classes.Name(better), t.Neighbour)
			} else {
				breach(BetterRoute, c.prefix, "had a route to %s of class %q, but gave AS%d the route %s, of class %q, which its promise ranks lower",
					c.prefix, t.Classes.Name(better), t.Neighbour, c.export, t.Classes.Name(k.export))
			}
			break
		}
	}
	for _, w := range a.watch.Within(p.covers) {
		if _, found := p.find(w.Prefix); !found && !p.down {
			breach(Unwatched, w.Prefix, "had agreed to hold %s for AS%d, but its proof leaves that prefix out", w.Prefix, t.Neighbour)
		}
	}
	return true
}

func openAudit(keys sign.Opener, terms, commitment sign.Signed) (*audit, error) {
	t, err := classes.OpenTerms(keys, terms)
	if err != nil {
		return nil, err
	}
	c, err := OpenCommitment(keys, commitment)
	if err != nil {
		return nil, err
	}
	return newAudit(t, c)
}

func (a *audit) verdict(f Finding) evidence.Verdict {
	return evidence.Verdict{Accused: a.terms.Elector, Neighbour: a.terms.Neighbour, Prefix: f.Prefix, Time: a.commitment.Time, Explanation: f.Text}
}

// verifyPart audits the part again, and looks for this kind of breach at the prefix.
func (kind Kind) verifyPart(keys sign.Opener, items map[string][]byte) (v evidence.Verdict, err error) {
	a, err := openAudit(keys, items["terms"], items["commitment"])
	if err != nil {
		return v, err
	}
	p, err := openPart(keys, a.terms, a.commitment, items["proof"])
	if err != nil {
		return v, fmt.Errorf("the proof is refused: %w", err)
	}
	err = fmt.Errorf("its signed statements are genuine, but they show no breach of the kind %q at the prefix that it names", kind)
	a.run(p, func(f Finding) {
		if f.Kind == kind && string(wire.AppendPrefix(nil, f.Prefix)) == string(items["prefix"]) {
			v, err = a.verdict(f), nil
		}
	})
	return v, err
}

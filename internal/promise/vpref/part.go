package vpref

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// MaxPart is the limit on a part in bytes. No honest one reaches it.
const MaxPart = 8 << 20

// A Part is a signed piece of a proof that stands alone: it has all the neighbour's
// claims in a range of prefixes, and their openings up to the root.
type Part struct {
	Covers route.Range
	// Claims, which are in order, and Quoted are set by the Auditor.
	Claims []Claim
	// Quoted are the routes of other networks that the part shows.
	Quoted []Quoted

	signed sign.Signed
	down   bool
	body   *wire.Reader
}

// An Auditor finds what parts show by themselves, to anybody.
type Auditor interface {
	// Limit is the most claims in a part.
	Limit() int
	// Read takes n claims and their openings from r. An error is the elector's fault.
	Read(p *Part, n int, r *wire.Reader) error
	// Breaches tells what the elector did wrong in the part that was last read.
	Breaches(p *Part, report func(kind Kind, prefix netip.Prefix, deed string))
}

// find returns the claim for a prefix, which has no routes if there is none.
func (p *Part) find(prefix netip.Prefix) (Claim, bool) {
	if i, found := slices.BinarySearchFunc(p.Claims, prefix, func(c Claim, p netip.Prefix) int { return route.Compare(c.Prefix, p) }); found {
		return p.Claims[i], true
	}
	return Claim{Prefix: prefix}, false
}

// An audit holds parts to one commitment and one neighbour's terms.
type audit struct {
	*Terms
	Auditor
	commitment *Commitment
}

func newAudit(t *Terms, c *Commitment) audit { return audit{t, t.NewAuditor(c.Root), c} }

// open checks that the elector signed a part for these terms and this commitment.
// Only then can anything in it be held against the elector.
func (a audit) open(keys sign.Opener, s sign.Signed) (*Part, error) {
	if len(s) > MaxPart {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(s), MaxPart)
	}
	signer, body, err := keys.Open(a.Scheme.PartDomain, s)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	id, misaddressed := r.Hash(), a.ReadAddressee(r)
	p := &Part{signed: s, Covers: route.Range{From: r.Prefix(), To: r.OptionalPrefix()}, down: r.Bool(), body: r}
	switch {
	case r.Err() != nil:
		return nil, r.Err()
	case signer != a.Elector || id != a.commitment.Signed.Digest():
		return nil, errors.New("it is for another commitment")
	case misaddressed != nil:
		return nil, misaddressed
	case route.Compare(p.Covers.From, p.Covers.To) >= 0:
		return nil, errors.New("it covers nothing")
	}
	return p, nil
}

func (a audit) read(p *Part) error {
	n := p.body.Int(a.Limit())
	if p.down && n > 0 {
		return errors.New("it has routes for a session that it says is down")
	} else if err := a.Read(p, n, p.body); err != nil {
		return err
	}
	return p.body.End()
}

// run reads a part and reports its breaches. It returns whether the part could be read.
func (a audit) run(p *Part, report func(Finding)) bool {
	s := a.Scheme
	breach := func(kind Kind, prefix netip.Prefix, deed string) {
		items := map[string][]byte{"terms": a.Signed, "commitment": a.commitment.Signed, s.Proof: p.signed, "prefix": wire.AppendPrefix(nil, prefix)}
		text := fmt.Sprintf("In its commitment of %s, AS%d %s.", a.commitment.When(), a.Elector, deed)
		report(Finding{kind, prefix, text, &evidence.File{Kind: string(kind), Items: items}})
	}
	if err := a.read(p); err != nil {
		breach(s.BadProof, netip.Prefix{}, fmt.Sprintf("fixed its %s, but the %s that it signed for AS%d is false: %v", s.Committed, s.Proof, a.Neighbour, err))
		return false
	}
	a.Breaches(p, breach)
	for _, w := range a.Watch.Within(p.Covers) {
		if _, found := p.find(w.Prefix); !found && !p.down {
			breach(s.Unwatched, w.Prefix, fmt.Sprintf("had agreed to hold %s for AS%d, but its %s leaves that prefix out", w.Prefix, a.Neighbour, s.Proof))
		}
	}
	return true
}

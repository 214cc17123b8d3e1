package disclose

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A part is a signed piece of a disclosure that stands alone: all the neighbour's
// claims in a range of prefixes, and their openings up to the root.
type part struct {
	signed sign.Signed
	covers route.Range
	down   bool
	rest   *wire.Reader

	claims []claim
	// strays lists the claims with a route that cannot have come where it is.
	strays []int
	// ones has, for each opening of bits, those that are 1.
	ones [][]mtt.Set
}

// open checks that the elector signed a part for these terms and this commitment.
// Only then can anything in it be held against the elector.
func (a *audit) open(keys sign.Opener, s sign.Signed) (*part, error) {
	if len(s) > vpref.MaxPart {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(s), vpref.MaxPart)
	}
	signer, body, err := keys.Open(partDomain, s)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	commitment, terms := r.Hash(), r.Hash()
	p := &part{signed: s, covers: route.Range{From: r.Prefix(), To: r.OptionalPrefix()}, down: r.Bool(), rest: r}
	switch {
	case r.Err() != nil:
		return nil, r.Err()
	case signer != a.terms.Elector || commitment != a.commitment.Signed.Digest():
		return nil, errors.New("it is for another commitment")
	case terms != a.terms.id:
		return nil, fmt.Errorf("it is not for AS%d under these terms", a.terms.View.Neighbour)
	case route.Compare(p.covers.From, p.covers.To) >= 0:
		return nil, errors.New("it covers nothing")
	}
	return p, nil
}

// read takes in the claims and checks their openings. An error is the elector's fault.
// The claims last until the next call.
func (a *audit) read(p *part) error {
	r := p.rest
	if a.room == nil {
		a.room = make([]claim, a.limit)
	}
	p.claims = a.room[:r.Int(a.limit)]
	if p.down && len(p.claims) > 0 {
		return errors.New("it has routes for a session that it says is down")
	}
	a.reset()
	for i := range p.claims {
		c := &p.claims[i]
		if *c = a.terms.readClaim(r); r.Err() != nil {
			return r.Err()
		}
		if !p.covers.Contains(c.prefix) || i > 0 && route.Compare(p.claims[i-1].prefix, c.prefix) >= 0 {
			return fmt.Errorf("%s is out of order, or outside the range that it covers", c.prefix)
		}
		if a.add(c); len(a.inference.Strays) > 0 {
			p.strays = append(p.strays, i)
		}
	}
	var keys []netip.Prefix
	var roots []mtt.Ref
	var top mtt.Batch
	p.ones = make([][]mtt.Set, len(a.openings))
	for i := range a.openings {
		o := &a.openings[i]
		if len(o.prefixes) == 0 {
			continue
		}
		root := r.Hash()
		keys, roots = append(keys, vertexKey(a.terms.View.Vertices[o.vertex].ID)), append(roots, top.Add(root))
		var err error
		if o.width == 0 {
			err = o.verifyRoutes(r, root, &a.batch)
		} else {
			p.ones[i], err = a.batch.Verify(r, root, o.width, o.prefixes, o.bits)
		}
		if err != nil {
			return err
		}
	}
	if keys != nil {
		if err := leadsTo(r, a.commitment.Root, &top, keys, roots); err != nil {
			return err
		}
	}
	return r.End()
}

// find returns the claim for a prefix, which has no routes if there is none.
func (p *part) find(prefix netip.Prefix) (claim, bool) {
	if i, found := slices.BinarySearchFunc(p.claims, prefix, func(c claim, p netip.Prefix) int { return route.Compare(c.prefix, p) }); found {
		return p.claims[i], true
	}
	return claim{prefix: prefix}, false
}

package vpref

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	partDomain = "proof"
	// partSize is the most prefixes in one part of a proof.
	partSize = 256
	// MaxPart is the limit on a part in bytes. No honest one reaches it.
	MaxPart = 8 << 20
)

// A claim is what the elector says it had from a neighbour, and gave it, for one
// prefix. Which bits it must open follows from that.
type claim struct {
	prefix        netip.Prefix
	input, export route.Route
}

// claimClasses are those of a claim's routes, or classes.Null.
type claimClasses struct{ input, export int }

func (c claim) classify(t *classes.Terms) (k claimClasses, err error) {
	var inputOK, exportOK bool
	k.input, inputOK = t.Own.Of(c.prefix, c.input)
	k.export, exportOK = t.Classes.Of(c.prefix, c.export)
	switch {
	case !inputOK || !exportOK || !t.Scope.Contains(c.prefix),
		c.input != route.Null && !c.input.IsInput(t.Neighbour, t.Elector),
		c.export != route.Null && !t.Promised(c.prefix),
		c.input == route.Null && c.export == route.Null && (t.Promise == nil || !t.Promise.Watches(c.prefix)):
		return k, fmt.Errorf("what it says of %s is outside the terms", c.prefix)
	}
	return k, nil
}

// forbidden returns the classes whose bits must be 0, and perhaps classes.Null.
func (c claim) forbidden(t *classes.Terms, k claimClasses) mtt.Set {
	if c.export == route.Null && (t.Promise == nil || !t.Promise.Watches(c.prefix)) {
		return mtt.Set{}
	}
	return t.Promise.Forbidden(k.export, k.input)
}

var onlyNull = func() (s mtt.Set) { s.Add(classes.Null); return s }()

// due returns the bits to open. An export that must never be made needs none to condemn it.
func (c claim) due(t *classes.Terms, k claimClasses) mtt.Set {
	open := c.forbidden(t, k)
	if open.Has(classes.Null) {
		open = mtt.Set{}
	}
	open.Add(k.input)
	return open.Without(onlyNull)
}

// A part is a signed piece of a proof that stands alone: it has all the neighbour's
// claims in a range of prefixes, and their opening up to the root.
type part struct {
	signed sign.Signed
	covers route.Range
	down   bool
	rest   *wire.Reader

	claims  []claim
	classes []claimClasses
	ones    []mtt.Set
}

func appendPartHeader(out []byte, c *Commitment, neighbour uint32, covers route.Range, down bool) []byte {
	id := c.Signed.Digest()
	out = wire.AppendUint(append(out, id[:]...), neighbour)
	return wire.AppendBool(wire.AppendPrefix(wire.AppendPrefix(out, covers.From), covers.To), down)
}

// openPart checks that the elector signed a part for this neighbour and commitment.
// Only then can anything in it be held against the elector.
func openPart(keys sign.Opener, t *classes.Terms, c *Commitment, s sign.Signed) (*part, error) {
	if len(s) > MaxPart {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(s), MaxPart)
	}
	signer, body, err := keys.Open(partDomain, s)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	id, neighbour := r.Hash(), r.Uint32()
	p := &part{signed: s, covers: route.Range{From: r.Prefix(), To: r.OptionalPrefix()}, down: r.Bool(), rest: r}
	switch {
	case r.Err() != nil:
		return nil, r.Err()
	case signer != c.Elector || id != c.Signed.Digest():
		return nil, errors.New("it is for another commitment")
	case neighbour != t.Neighbour:
		return nil, fmt.Errorf("it is for AS%d, not AS%d", neighbour, t.Neighbour)
	case route.Compare(p.covers.From, p.covers.To) >= 0:
		return nil, errors.New("it covers nothing")
	}
	return p, nil
}

// read takes in the claims and checks their opening. An error is the elector's fault.
func (p *part) read(t *classes.Terms, c *Commitment, batch *mtt.Batch) (err error) {
	n := p.rest.Int(partSize)
	if p.down && n > 0 {
		return errors.New("it has routes for a session that it says is down")
	}
	p.claims, p.classes = make([]claim, n), make([]claimClasses, n)
	prefixes, due := make([]netip.Prefix, n), make([]mtt.Set, n)
	for i := range n {
		cl := claim{p.rest.Prefix(), route.Read(p.rest), route.Read(p.rest)}
		if p.rest.Err() != nil {
			return p.rest.Err()
		}
		if !p.covers.Contains(cl.prefix) {
			return fmt.Errorf("%s is outside the range that it covers", cl.prefix)
		}
		if p.classes[i], err = cl.classify(t); err != nil {
			return err
		}
		p.claims[i], prefixes[i], due[i] = cl, cl.prefix, cl.due(t, p.classes[i])
	}
	if p.ones, err = batch.Verify(p.rest, c.Root, t.Width, prefixes, due); err != nil {
		return err
	}
	return p.rest.End()
}

// find returns the claim for a prefix, which has no routes if there is none.
func (p *part) find(prefix netip.Prefix) (claim, bool) {
	if i, found := slices.BinarySearchFunc(p.claims, prefix, func(c claim, p netip.Prefix) int { return route.Compare(c.prefix, p) }); found {
		return p.claims[i], true
	}
	return claim{prefix: prefix}, false
}

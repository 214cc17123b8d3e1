package bitproof

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// partSize is the most prefixes in one part of a proof.
const partSize = 256

type auditor struct {
	rules
	root  mtt.Label
	batch mtt.Batch
	// These go with the claims of the last part.
	classes []claimClasses
	ones    []mtt.Set
}

func (t rules) NewAuditor(root mtt.Label) vpref.Auditor { return &auditor{rules: t, root: root} }

func (a *auditor) Limit() int { return partSize }

func (a *auditor) Read(p *vpref.Part, n int, r *wire.Reader) (err error) {
	p.Claims, a.classes = make([]vpref.Claim, n), make([]claimClasses, n)
	prefixes, due := make([]netip.Prefix, n), make([]mtt.Set, n)
	for i := range n {
		c := vpref.Claim{Prefix: r.Prefix(), Input: route.Read(r), Export: route.Read(r)}
		if r.Err() != nil {
			return r.Err()
		}
		if !p.Covers.Contains(c.Prefix) {
			return fmt.Errorf("%s is outside the range that it covers", c.Prefix)
		}
		if a.classes[i], err = a.classify(c); err != nil {
			return err
		}
		p.Claims[i], prefixes[i], due[i] = c, c.Prefix, a.due(c, a.classes[i])
	}
	a.ones, err = a.batch.Verify(r, a.root, a.Width, prefixes, due)
	return err
}

func (a *auditor) Breaches(p *vpref.Part, report func(vpref.Kind, netip.Prefix, string)) {
	for i, c := range p.Claims {
		k, ones := a.classes[i], a.ones[i]
		if k.input != classes.Null && !ones.Has(k.input) {
			report(DeniedInput, c.Prefix, fmt.Sprintf("denies having any route to %s in the class of the one that it says it had from AS%d (%s)", c.Prefix, a.Neighbour, c.Input))
		}
		forbidden := a.forbidden(c, k)
		if forbidden.Has(classes.Null) {
			report(ForbiddenExport, c.Prefix, fmt.Sprintf("gave AS%d the route %s to %s, of class %q, which it promised never to give it", a.Neighbour, c.Export, c.Prefix, a.Classes.Name(k.export)))
			continue
		}
		for better := range forbidden.And(ones).All() {
			if c.Export == route.Null {
				report(Withheld, c.Prefix, fmt.Sprintf("had a route to %s of class %q, which it promised to pass on, but gave AS%d none", c.Prefix, a.Classes.Name(better), a.Neighbour))
			} else {
				report(BetterRoute, c.Prefix, fmt.Sprintf("had a route to %s of class %q, but gave AS%d the route %s, of class %q, which its promise ranks lower",
					c.Prefix, a.Classes.Name(better), a.Neighbour, c.Export, a.Classes.Name(k.export)))
			}
			break
		}
	}
}

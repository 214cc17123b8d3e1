package bitproof

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

func openTerms(keys sign.Opener, s sign.Signed) (*vpref.Terms, error) {
	return termsOf(classes.OpenTerms(keys, s))
}

func termsOf(t *classes.Terms, err error) (*vpref.Terms, error) {
	if err != nil {
		return nil, err
	}
	return &vpref.Terms{Policy: policyOf(t.Frame, t.Policy, t.Producers, t.Classes), Neighbour: t.Neighbour, Watch: watched(t.Promise), Signed: t.Signed, Rules: rules{t}}, nil
}

// rules say which bits a claim obliges the elector to open.
type rules struct{ *classes.Terms }

func (t rules) Describe() []string {
	if t.Promise == nil {
		return []string{"it counts this network's routes"}
	}
	return t.Promise.Describe(t.Classes)
}

// Faults finds none, as terms that open are enough to verify their promise.
func (t rules) Faults() []vpref.Finding { return nil }

func (t rules) CoveredExport(p netip.Prefix, r route.Route) route.Route {
	if r != route.Null && t.Promised(p) {
		return r
	}
	return route.Null
}

func (t rules) AppendAddressee(out []byte) []byte { return wire.AppendUint(out, t.Neighbour) }

func (t rules) ReadAddressee(r *wire.Reader) error {
	if neighbour := r.Uint32(); neighbour != t.Neighbour {
		return fmt.Errorf("it is for AS%d, not AS%d", neighbour, t.Neighbour)
	}
	return nil
}

// claimClasses are those of a claim's routes, or classes.Null.
type claimClasses struct{ input, export int }

func (t rules) classify(c vpref.Claim) (k claimClasses, err error) {
	var inputOK, exportOK bool
	k.input, inputOK = t.Own.Of(c.Prefix, c.Input)
	k.export, exportOK = t.Classes.Of(c.Prefix, c.Export)
	switch {
	case !inputOK || !exportOK || !t.Scope.Contains(c.Prefix),
		c.Input != route.Null && !c.Input.IsInput(t.Neighbour, t.Elector),
		c.Export != route.Null && !t.Promised(c.Prefix),
		c.Input == route.Null && c.Export == route.Null && (t.Promise == nil || !t.Promise.Watches(c.Prefix)):
		return k, fmt.Errorf("what it says of %s is outside the terms", c.Prefix)
	}
	return k, nil
}

// forbidden returns the classes whose bits must be 0, and perhaps classes.Null.
func (t rules) forbidden(c vpref.Claim, k claimClasses) mtt.Set {
	if c.Export == route.Null && (t.Promise == nil || !t.Promise.Watches(c.Prefix)) {
		return mtt.Set{}
	}
	return t.Promise.Forbidden(k.export, k.input)
}

var onlyNull = func() (s mtt.Set) { s.Add(classes.Null); return s }()

// due returns the bits to open. An export that must never be made needs none to condemn it.
func (t rules) due(c vpref.Claim, k claimClasses) mtt.Set {
	open := t.forbidden(c, k)
	if open.Has(classes.Null) {
		open = mtt.Set{}
	}
	open.Add(k.input)
	return open.Without(onlyNull)
}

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

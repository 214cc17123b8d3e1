package classes

import (
	"maps"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Policy is an elector's classes and all its promises, as checked by Parse. It
// must not be changed.
type Policy struct {
	vpref.Frame
	Classes Classes
	// Producers are the neighbours that sign their routes and check their bits, in
	// order. Every consumer is one.
	Producers []uint32
	// Promises are by consumer.
	Promises map[uint32]*Promise

	survey *survey
}

// distinctConsumers returns one consumer of each promise.
func (p *Policy) distinctConsumers() []uint32 {
	seen := map[*Promise]bool{}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(p.Promises)), func(asn uint32) bool {
		repeat := seen[p.Promises[asn]]
		seen[p.Promises[asn]] = true
		return repeat
	})
}

func (p *Policy) check() (err error) {
	var scopes []route.Prefixes
	for _, asn := range p.distinctConsumers() {
		scopes = append(scopes, p.Promises[asn].Scope)
	}
	if p.survey, err = newSurvey(p.Classes, p.Scope, scopes); err != nil {
		return err
	}
	return p.contradiction(p.survey)
}

package routelog

import (
	"errors"
	"fmt"

	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Schemes are the kinds of promise, by the names that they have in the log and on the wire.
var Schemes = map[string]*vpref.Scheme{bitproof.Scheme.Name: bitproof.Scheme, disclose.Scheme.Name: disclose.Scheme}

// Scheme returns the one that t belongs to.
func (t Tagged) Scheme() (*vpref.Scheme, error) {
	if Schemes[t.Kind] == nil {
		return nil, fmt.Errorf("%q is not a kind of promise that this build knows; upgrade routeproof", t.Kind)
	}
	return Schemes[t.Kind], nil
}

// ParsePolicies reads the texts of a Policies record.
func ParsePolicies(texts []Tagged, key *sign.Key) (all []*vpref.Elector, err error) {
	for _, text := range texts {
		scheme, err := text.Scheme()
		if err != nil {
			return nil, err
		}
		e, err := scheme.Parse("the promises in the log", text.Data, key)
		if err != nil {
			return nil, err
		}
		all = append(all, e)
	}
	return all, nil
}

// OpenTerms reads the body of a Terms record, which must be from one network to another
// at a point. It leaves out the kinds that this build does not know.
func OpenTerms(keys sign.Opener, body []byte, elector, neighbour uint32, point string) (map[string]*vpref.Terms, error) {
	list, err := DecodeTagged(body)
	all := map[string]*vpref.Terms{}
	for _, t := range list {
		if Schemes[t.Kind] == nil {
			continue
		}
		terms, err := Schemes[t.Kind].OpenTerms(keys, t.Data)
		if err != nil {
			return nil, err
		} else if terms.Elector != elector || terms.Point != point || terms.Neighbour != neighbour {
			return nil, errors.New("its terms are for other networks, or another point")
		}
		all[t.Kind] = terms
	}
	return all, err
}

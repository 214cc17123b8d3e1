package recorder

import (
	"cmp"
	"fmt"

	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// The kinds of promise, by the names that they have in the log and on the wire.
const (
	classKind = "classes"
	graphKind = "graph"
)

var kinds = map[string]*vpref.Scheme{classKind: bitproof.Scheme, graphKind: disclose.Scheme}

func kindOf(name string) (*vpref.Scheme, error) {
	if kinds[name] == nil {
		return nil, fmt.Errorf("%q is not a kind of promise that this build knows; upgrade routeproof", name)
	}
	return kinds[name], nil
}

// held is one kind of promise that this network makes.
type held struct {
	kind string
	*vpref.Elector
}

func parsePolicies(texts []routelog.Tagged, key *sign.Key) (all []held, err error) {
	for _, text := range texts {
		kind, err := kindOf(text.Kind)
		if err != nil {
			return nil, err
		}
		promises, err := kind.Parse("the promises in the log", text.Data, key)
		if err != nil {
			return nil, err
		}
		all = append(all, held{text.Kind, promises})
	}
	return all, nil
}

func openCommitment(keys sign.Opener, t routelog.Tagged) (vpref.Commitment, error) {
	if _, err := kindOf(t.Kind); err != nil {
		return vpref.Commitment{}, err
	}
	c, err := vpref.OpenCommitment(keys, t.Data)
	return *cmp.Or(c, &vpref.Commitment{}), err
}

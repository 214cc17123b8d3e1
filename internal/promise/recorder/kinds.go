package recorder

import (
	"fmt"

	"github.com/routeproof/routeproof/internal/promise/pledge"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// The kinds of promise, by the names that they have in the log and on the wire.
const (
	classKind = "classes"
	graphKind = "graph"
)

var kinds = map[string]pledge.Kind{classKind: pledge.Classes, graphKind: disclose.Kind}

func kindOf(name string) (pledge.Kind, error) {
	if kinds[name] == nil {
		return nil, fmt.Errorf("%q is not a kind of promise that this build knows; upgrade routeproof", name)
	}
	return kinds[name], nil
}

// held is one kind of promise that this network makes.
type held struct {
	kind string
	pledge.Promises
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

func openCommitment(keys sign.Opener, t routelog.Tagged) (pledge.Commitment, error) {
	kind, err := kindOf(t.Kind)
	if err != nil {
		return pledge.Commitment{}, err
	}
	return kind.OpenCommitment(keys, t.Data)
}

package offline

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// CommitOptions name the files of a commitment.
type CommitOptions struct {
	Key, Promises string
	// Imports has the routes that the elector received, and perhaps those that it sent.
	Imports string
	// Exports has a dump of what each consumer was given.
	Exports map[uint32]string
	// Out is a folder that holds no round yet.
	Out string
}

// Committed says what Commit wrote.
type Committed struct {
	Elector    uint32      `json:"elector"`
	Time       time.Time   `json:"time"`
	Root       string      `json:"root"`
	Prefixes   int         `json:"prefixes"`
	Classes    int         `json:"classes"`
	Commitment string      `json:"commitment"`
	Secret     string      `json:"secret"`
	Neighbours []Neighbour `json:"neighbours"`
}

// A Neighbour has its file of terms, and counts of the routes from and to it.
type Neighbour struct {
	ASN     uint32 `json:"asn"`
	Terms   string `json:"terms"`
	Inputs  int    `json:"inputs"`
	Exports int    `json:"exports"`
}

func newElector(key *sign.Key, name string, promises []byte) (*classes.Policy, *vpref.Elector, error) {
	policy, err := classes.Parse(name, promises)
	if err != nil {
		return nil, nil, err
	}
	elector, err := bitproof.Seal(policy, key)
	if err != nil {
		return nil, nil, config.Error{Err: err}
	}
	return policy, elector, nil
}

// Commit commits to the routes in dumps, as of now.
func Commit(ctx context.Context, o CommitOptions, say Progress) (*Committed, error) {
	key, err := sign.LoadKey(o.Key)
	if err != nil {
		return nil, err
	}
	saved := &savedRound{seed: mtt.NewSeed()}
	if saved.promises, err = config.ReadText(o.Promises); err != nil {
		return nil, err
	}
	policy, elector, err := newElector(key, o.Promises, saved.promises)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(filepath.Join(o.Out, roundFile)); err == nil {
		return nil, config.Errorf("%s already holds a commitment, whose proofs could not be made again; give another folder", o.Out)
	}
	if saved.state, err = o.state(ctx, policy, say); err != nil {
		return nil, err
	}
	elector.Options = say.labelling()
	round, err := elector.Commit(ctx, saved.state, time.Now(), saved.seed)
	if err != nil {
		return nil, err
	}
	saved.commitment = round.Commitment
	return saved.write(elector, o.Out, bitproof.Prefixes(round), len(policy.Classes))
}

func (o CommitOptions) state(ctx context.Context, policy *classes.Policy, say Progress) (vpref.State, error) {
	for asn := range o.Exports {
		if policy.Promises[asn] == nil {
			return nil, config.Errorf("--export names AS%d, which has no promise in %s; check the number", asn, o.Promises)
		}
	}
	imports, err := readDump(ctx, o.Imports, say)
	if err != nil {
		return nil, err
	}
	received, state, routes := imports.received(), vpref.State{}, interned{}
	for asn, c := range received {
		if inputs, _ := c.inputs(asn, policy.Elector); len(inputs) > 0 {
			state[asn] = vpref.Session{Inputs: inputs}
		}
	}
	if len(state) == 0 {
		return nil, config.Errorf("%s has no route that AS%d could choose; give a dump of what it received", o.Imports, policy.Elector)
	}
	for _, asn := range policy.Producers {
		sent, found := imports.sentTo(asn)
		if path, given := o.Exports[asn]; given {
			d, err := readDump(ctx, path, say)
			if err != nil {
				return nil, err
			}
			if sent, found = d.between(policy.Elector, asn), true; len(sent) == 0 && len(d) > 0 {
				return nil, config.Errorf("%s has no route from AS%d to AS%d; give a dump whose paths begin with %d, or an empty file for none", path, policy.Elector, asn, policy.Elector)
			}
		}
		switch p := policy.Promises[asn]; {
		case p == nil:
			continue
		case !found && len(p.Watch) > 0:
			return nil, config.Errorf("nothing says what AS%d was given, and its proof would show routes as withheld; add --export %d=FILE", asn, asn)
		case !found:
			say(fmt.Sprintf("warning: nothing says what AS%d was given, so its proof will say none; add --export %d=FILE", asn, asn))
		}
		// An export has the class of the route as it came in, before its communities changed.
		exports, _ := sent.split(func(e route.Entry) route.Route {
			source := e.Route.Strip(policy.Elector)
			if r, ok := received[source.Neighbour()].withPath(e.Prefix, source); ok {
				return r
			}
			return routes.get(source)
		})
		state[asn] = vpref.Session{Inputs: state[asn].Inputs, Exports: slices.Clip(exports)}
	}
	return state, nil
}

// write stores the secret first, so that no commitment exists without it.
func (s *savedRound) write(elector *vpref.Elector, dir string, prefixes, width int) (*Committed, error) {
	c := &Committed{
		Elector: s.commitment.Elector, Time: s.commitment.Time, Root: fmt.Sprintf("%x", s.commitment.Root), Prefixes: prefixes,
		Classes: width, Commitment: filepath.Join(dir, "commitment"), Secret: filepath.Join(dir, roundFile),
	}
	secret, err := s.sign(elector.Key)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	if err := statedir.WriteFile(c.Secret, secret); err != nil {
		return nil, err
	}
	for _, asn := range elector.Producers {
		terms, err := elector.TermsOf(asn)
		if err != nil {
			return nil, err
		}
		n := Neighbour{asn, filepath.Join(dir, fmt.Sprintf("AS%d.terms", asn)), len(s.state[asn].Inputs), len(s.state[asn].Exports)}
		if err := os.WriteFile(n.Terms, terms.Signed, 0o644); err != nil {
			return nil, err
		}
		c.Neighbours = append(c.Neighbours, n)
	}
	return c, os.WriteFile(c.Commitment, s.commitment.Signed, 0o644)
}

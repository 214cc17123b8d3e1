package disclose

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// An Elector is a policy that its network stands behind. The same key and policy
// always give the same digest and terms. It is its own vpref.Promises, and safe for concurrent use.
type Elector struct {
	vpref.Elector
	Policy *policy.Policy

	secret sign.Digest
	// ids are the vertices' IDs among neighbours.
	ids      []int
	facts    factTree
	members  map[uint32]*member
	settlers sync.Pool
}

// A member is the elector's record of a neighbour that takes part.
type member struct {
	view *graph.View
	// origin has the index in the whole graph of each vertex of the view.
	origin []int
	duties []fact
	tree   factTree
	terms  func() (*Terms, error)
}

// Seal binds a policy to its elector's key.
func Seal(p *policy.Policy, key *sign.Key) (*Elector, error) {
	if key.ASN != p.Elector {
		return nil, fmt.Errorf("the key is AS%d's, but the promises are AS%d's; give the elector's key", key.ASN, p.Elector)
	}
	return seal(p, key, key.Derive("pvr policy", appendPolicy(nil, p)))
}

func seal(p *policy.Policy, key *sign.Key, secret sign.Digest) (*Elector, error) {
	e, tags := &Elector{Policy: p, secret: secret, members: map[uint32]*member{}}, p.Plan.Tags(func(int) bool { return true })
	e.Elector = vpref.Elector{Key: key, Promises: e, Policy: vpref.Policy{Scheme: Scheme, Frame: p.Frame, Producers: p.Neighbours, ReadsTags: tags.Any(), Reduce: tags.Reduce}}
	whole := &graph.Graph{Longest: p.Plan.Longest, Vertices: slices.Clone(p.Plan.Vertices)}
	for draw := 0; len(e.ids) < len(whole.Vertices); draw++ {
		random := e.derive("id", draw)
		if id := (int(random[0])<<8 | int(random[1])) % (1 << idBits); !slices.Contains(e.ids, id) {
			whole.Vertices[len(e.ids)].ID, e.ids = id, append(e.ids, id)
		}
	}
	facts := factsOf(whole)
	for _, asn := range p.Neighbours {
		part, origin := whole.Restrict(whole.Rights(p.Access, asn))
		view, err := graph.NewView(part, asn)
		if err != nil {
			return nil, err
		}
		m := &member{view: view, origin: origin, duties: ownDuties(view), terms: sync.OnceValues(func() (*Terms, error) { return e.sign(asn) })}
		if m.tree, err = newFactTree(e.derive("duties", int(asn)), m.duties); err != nil {
			return nil, err
		}
		e.members[asn], facts = m, append(facts, m.rootFact())
	}
	var err error
	if e.facts, err = newFactTree(e.derive("facts", 0), facts); err != nil {
		return nil, err
	}
	e.Digest = policyDigest(p.Frame, whole.Longest, e.facts.Root())
	return e, nil
}

func (e *Elector) derive(use string, n int) sign.Digest {
	return sign.Hash("pvr "+use+" seed", e.secret[:], wire.AppendUint(nil, n))
}

func (m *member) rootFact() fact {
	root := m.tree.Root()
	return fact{dutiesKey(m.view.Neighbour), root[:]}
}

func appendFrame(out []byte, f vpref.Frame, longest int) []byte {
	return wire.AppendUint(vpref.AppendFrame(out, f), longest)
}

func policyDigest(f vpref.Frame, longest int, root mtt.Label) sign.Digest {
	return sign.Hash("pvr policy", appendFrame(wire.AppendUint(nil, f.Elector), f, longest), root[:])
}

func appendPromise(out []byte, p *policy.Policy, asn uint32) []byte {
	if out = wire.AppendBool(out, p.Promises[asn] != nil); p.Promises[asn] != nil {
		out = wire.AppendList(p.Promises[asn].Append(out), p.Watch[asn], wire.AppendPrefix)
	}
	return out
}

// appendPolicy encodes everything that any neighbour may be told, so that no salt
// serves two policies.
func appendPolicy(out []byte, p *policy.Policy) []byte {
	out = wire.AppendList(appendFrame(out, p.Frame, p.Plan.Longest), factsOf(p.Plan.Graph), func(out []byte, f fact) []byte {
		return wire.AppendBlob(wire.AppendPrefix(out, f.key), f.body)
	})
	return wire.AppendList(out, p.Neighbours, func(out []byte, asn uint32) []byte {
		rights := p.Access[asn]
		return wire.AppendList(appendPromise(wire.AppendUint(out, asn), p, asn), slices.Sorted(maps.Keys(rights)), func(out []byte, v int) []byte {
			return wire.AppendUint(wire.AppendUint(out, v), rights[v])
		})
	})
}

// Terms returns a neighbour's signed terms, as it will read them.
func (e *Elector) Terms(asn uint32) (*Terms, error) {
	if e.members[asn] == nil {
		return nil, fmt.Errorf("AS%d takes no part in AS%d's graph", asn, e.Policy.Elector)
	}
	return e.members[asn].terms()
}

func (e *Elector) TermsOf(asn uint32) (*vpref.Terms, error) { return shared(e.Terms(asn)) }

// Consumer includes a neighbour whose routes from the elector bind a promise to another.
func (e *Elector) Consumer(asn uint32) bool {
	m := e.members[asn]
	return m != nil && (m.view.Output >= 0 || m.view.Told >= 0)
}

func (e *Elector) Received(consumer uint32, r route.Route) route.Route {
	if m := e.members[consumer]; m != nil {
		return m.view.Tags.Reduce(r)
	}
	return r.With("")
}

func (e *Elector) Shows(consumer uint32) message.Show {
	m := e.members[consumer]
	return message.ShowTagsIf(m != nil && m.view.Tags.Any())
}

// Origin returns the index in the policy's graph of each vertex of a neighbour's view.
func (e *Elector) Origin(asn uint32) []int { return e.members[asn].origin }

// attested returns, by network, the duties behind a neighbour's output that have been given out.
func (e *Elector) attested(w *graph.View) map[uint32][]fact {
	found, behind := map[uint32][]fact{}, w.Behind(w.Output)
	for _, d := range w.Duties() {
		asn, f := w.Vertices[d.Source].Network, dutyFact(w.Plan, d)
		if behind[d.Operator] && asn != w.Neighbour && slices.ContainsFunc(e.members[asn].duties, f.equal) {
			found[asn] = append(found[asn], f)
		}
	}
	return found
}

func (f fact) equal(o fact) bool { return f.key == o.key && bytes.Equal(f.body, o.body) }

func (e *Elector) sign(asn uint32) (*Terms, error) {
	m := e.members[asn]
	facts, attested := append(factsOf(m.view.Graph), m.rootFact()), e.attested(m.view)
	others := slices.Sorted(maps.Keys(attested))
	for _, other := range others {
		facts = append(facts, e.members[other].rootFact())
	}
	body, err := e.facts.open(appendFrame(wire.AppendUint(nil, asn), e.Policy.Frame, m.view.Longest), facts)
	body = append(body, m.tree.seed[:]...)
	for i := 0; i < len(others) && err == nil; i++ {
		body, err = e.members[others[i]].tree.open(body, attested[others[i]])
	}
	if err != nil {
		return nil, err
	}
	return OpenTerms(sign.Trusted{}, e.Key.Sign(termsDomain, appendPromise(body, e.Policy, asn)))
}

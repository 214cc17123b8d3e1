package sim

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// replyDelay is the default of a prover's portal.
const replyDelay = portal.DefaultReplyDelay

// A prover is one AS's border routers, and its portal as a grants.Portal.
type prover struct {
	network *network
	terms   portal.Terms
	// down stops the routers, and unreachable the portal.
	down, unreachable      bool
	stopping, behindBorder bool
	// released speaks version 1 of the protocol, and does not follow runs.
	released  bool
	outages   []grants.Outage
	forgotten int
}

// report adds an outage, and forgets those that every verifier has long heard of.
func (p *prover) report(o grants.Outage) {
	for len(p.outages) > 0 && p.outages[0].To < o.To-time.Minute {
		p.outages, p.forgotten = p.outages[1:], p.forgotten+1
	}
	p.outages = append(p.outages, o)
}

// follows reports whether its routers find tags on a flow.
func (p *prover) follows(f *flow, inRuns bool) bool {
	return !p.down && (!inRuns || !p.released) && f.hash(uint64(p.terms.ASN)) < p.terms.Sampling
}

func (p *prover) seal(t protocol.Tuple, seen sighting) *protocol.Reply {
	if p.behindBorder {
		seen.FromPredecessor, seen.Unvouched = true, true
	}
	if seen.Full = !p.released; seen.Full {
		seen.Digest = t.Digest(seen.content)
	}
	reply := new(protocol.Reply)
	reply.Seal(&t, seen.Observation)
	return reply
}

// An issued grant has had its secrets up to next expanded.
type issued struct {
	protocol.Grant
	*protocol.Expander
	next uint32
}

func (p *prover) info() portal.Info {
	return portal.InfoAt(p.terms, portal.MinGeneration, p.network.wall())
}

func (p *prover) Status(context.Context) (portal.Status, error) {
	if p.unreachable {
		return portal.Status{}, errors.New("the portal is unreachable")
	}
	s, now := portal.Status{Info: p.info(), Stopping: p.stopping, Runs: !p.released}, p.network.now
	if !p.down {
		s.ProversOnline = 1
	}
	for _, g := range p.network.secrets.grants {
		if g.Prover == p.terms.ASN {
			s.Grants = append(s.Grants, portal.GrantState{ID: g.ID, Installed: true})
		}
	}
	for i, o := range p.outages {
		s.Outages = append(s.Outages, portal.Outage{Serial: int64(p.forgotten + i + 1), FromMSAgo: (now - o.From).Milliseconds(), ToMSAgo: (now - o.To).Milliseconds(), Cause: o.Cause})
	}
	return s, nil
}

func (p *prover) Grant(_ context.Context, r portal.GrantRequest) (protocol.Grant, error) {
	g := protocol.Grant{
		Version: protocol.Version, ID: protocol.NewGrantID(), Count: r.Count,
		Prover: p.terms.ASN, Predecessor: r.Predecessor, ReturnPrefix: r.ReturnPrefix, Expires: p.info().Expires,
	}
	binary.BigEndian.PutUint64(g.Seed[:], p.network.seeds.Uint64())
	if r.Next {
		g.Expires = p.info().NextExpires
	}
	p.network.secrets.add(g, p.network.wall())
	return g, nil
}

func (*prover) KeepFresh(context.Context) error { return nil }
func (*prover) Expires() time.Time              { return time.Time{} }
func (*prover) Offline() bool                   { return false }

// secrets finds the tuple behind a tag, for all provers. A real prover's table would
// take longer to build than most runs last, so this expands grants as they are used.
type secrets struct {
	grants []*issued
	tuples map[uint64]tuple
}

type tuple struct {
	grant *issued
	index uint32
}

func (s *secrets) add(g protocol.Grant, now time.Time) {
	expired := func(g *issued) bool { return g.Expires.Before(now) }
	maps.DeleteFunc(s.tuples, func(_ uint64, t tuple) bool { return expired(t.grant) })
	s.grants = append(slices.DeleteFunc(s.grants, expired), &issued{Grant: g, Expander: protocol.NewExpander(g)})
}

// take finds each secret once.
func (s *secrets) take(secret uint64) (t tuple, ok bool) {
	for more := true; more; {
		if t, ok = s.tuples[secret]; ok {
			delete(s.tuples, secret)
			break
		}
		more = false
		for _, g := range s.grants {
			if g.next < g.Count {
				s.tuples[g.Secret(g.next)] = tuple{g, g.next}
				g.next, more = g.next+1, true
			}
		}
	}
	return t, ok
}

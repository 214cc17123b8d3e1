package sim

import (
	"bytes"
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Cheat is how the elector departs from the protocol. The zero value does not.
type Cheat struct {
	// Commits is the state that it commits to, in place of the true one.
	Commits vpref.State
	// Shows is another state, from which it makes the proofs for Victim.
	Shows  vpref.State
	Victim uint32
	// Equivocates gives Victim a commitment to Shows as well.
	Equivocates bool
}

// Rounds has the round that each neighbour is shown.
type Rounds map[uint32]*vpref.Round

// Commit lets the window pass, and commits.
func (s *Network) Commit(ctx context.Context, cheat Cheat) (Rounds, error) {
	s.Now = s.Now.Add(s.Elector.Window + time.Second)
	seed := mtt.NewSeed()
	if cheat.Commits == nil {
		cheat.Commits = s.State()
	}
	round, err := s.Elector.Commit(ctx, cheat.Commits, s.Now, seed)
	if err != nil {
		return nil, err
	}
	rounds := Rounds{}
	for asn := range s.In {
		rounds[asn] = round
	}
	if cheat.Shows != nil {
		if rounds[cheat.Victim], err = s.Elector.Commit(ctx, cheat.Shows, s.Now, seed); err != nil {
			return nil, err
		}
		if !cheat.Equivocates {
			rounds[cheat.Victim].Commitment = round.Commitment
		}
	}
	return rounds, nil
}

// A link is a neighbour's way to the elector, which shows it one round.
type link struct {
	*Network
	neighbour uint32
	round     *vpref.Round
}

func (l link) Proof(ctx context.Context, within route.Range) (io.ReadCloser, error) {
	var proof bytes.Buffer
	return io.NopCloser(&proof), l.round.Prove(ctx, &proof, l.neighbour, within, l.Quote)
}

// Answer gives the only answer that a cheat has, where an honest elector would sign
// none: its proof once more, and no message against the grounds.
func (l link) Answer(_ context.Context, _ uint32, ch *vpref.Challenge) (sign.Signed, error) {
	latest := l.Latest(l.neighbour, ch.Prefix)
	if ch.Import != nil {
		latest.Import = nil
	}
	if ch.Export != nil {
		latest.Export = nil
	}
	part, err := l.round.Part(l.neighbour, ch.Prefix, l.Quote)
	return vpref.SignAnswer(l.Elector.Key, ch, part, latest), err
}

// LastMessages need not look at the time, as Commit has let a window pass.
func (l link) LastMessages(_ context.Context, prefixes []netip.Prefix, _ time.Time) (map[netip.Prefix]*message.Last, error) {
	last := map[netip.Prefix]*message.Last{}
	for _, p := range prefixes {
		last[p] = &message.Last{Sent: l.In[l.neighbour].Last[p], Received: l.Out[l.neighbour].Last[p]}
	}
	return last, nil
}

package sim

import (
	"bytes"
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/evidence"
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

// An Outcome is what one neighbour found.
type Outcome struct {
	Neighbour uint32
	// Report is of its proof. Findings adds those from VERIFY, from the signatures behind
	// its exports, and from challenges.
	Report   *vpref.Report
	Findings []vpref.Finding
}

// Verify has the neighbours compare commitments, check their proofs, and challenge
// the elector where a proof departs from their own records.
func (s *Network) Verify(ctx context.Context, rounds Rounds) (outcomes []Outcome, err error) {
	state := s.State()
	for _, asn := range s.Elector.Producers {
		o := Outcome{Neighbour: asn}
		note := func(f vpref.Finding) { o.Findings = append(o.Findings, f) }
		mine, err := vpref.OpenCommitment(s.Ring, rounds[asn].Signed)
		if err != nil {
			return nil, err
		}
		for _, other := range s.Elector.Producers {
			if f, conflict := vpref.Compare(mine, rounds[other].Commitment); conflict {
				note(f)
				break
			}
		}
		origins := &sign.Memo{Keys: s.Ring}
		for _, e := range state[asn].Exports {
			if f, unbacked := s.Terms[asn].CheckOrigin(origins, vpref.Quoted{Prefix: e.Prefix, Route: e.Route, Origin: s.Out[asn].Last[e.Prefix].Message().Origin}); unbacked {
				note(f)
			}
		}
		checker := vpref.Checker{Keys: s.Ring, Terms: s.Terms[asn], Commitment: mine, View: vpref.View{Session: state[asn]}, Each: note}
		if o.Report, err = (vpref.Verifier{Checker: checker, Key: s.Keys[asn], Link: link{s, asn, rounds[asn]}}).Verify(ctx, route.All()); err != nil {
			return nil, err
		}
		outcomes = append(outcomes, o)
	}
	return outcomes, nil
}

// Judge is a third party, which is sent an evidence file and holds only public keys.
func (s *Network) Judge(e *evidence.File) (evidence.Verdict, error) {
	file, err := evidence.Read(bytes.NewReader(e.Marshal()))
	if err != nil {
		return evidence.Verdict{}, err
	}
	return file.Verify(s.Ring)
}

package sim

import (
	"bytes"
	"context"
	"time"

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

// Commit lets the window pass, and returns the round that each neighbour is shown.
func (s *Network) Commit(ctx context.Context, cheat Cheat) (map[uint32]*vpref.Round, error) {
	s.Now = s.Now.Add(s.Policy.Window + time.Second)
	elector, seed := vpref.Elector{Key: s.Keys[s.Policy.Elector], Policy: s.Policy}, mtt.NewSeed()
	if cheat.Commits == nil {
		cheat.Commits = s.State()
	}
	round, err := elector.Commit(ctx, cheat.Commits, s.Now, seed)
	if err != nil {
		return nil, err
	}
	rounds := map[uint32]*vpref.Round{}
	for asn := range s.In {
		rounds[asn] = round
	}
	if cheat.Shows != nil {
		if rounds[cheat.Victim], err = elector.Commit(ctx, cheat.Shows, s.Now, seed); err != nil {
			return nil, err
		}
		if !cheat.Equivocates {
			rounds[cheat.Victim].Commitment = round.Commitment
		}
	}
	return rounds, nil
}

// An Outcome is what one neighbour found.
type Outcome struct {
	Neighbour uint32
	// Report is of its proof. Findings adds those from VERIFY and from challenges.
	Report   *vpref.Report
	Findings []vpref.Finding
	// Alarms are routes that their producers do not back.
	Alarms []error
}

// Verify has the neighbours compare commitments, check their proofs, and challenge
// the elector wherever a proof departs from their own records.
func (s *Network) Verify(ctx context.Context, rounds map[uint32]*vpref.Round) (outcomes []Outcome, err error) {
	state := s.State()
	for _, asn := range s.Policy.Producers {
		o := Outcome{Neighbour: asn}
		mine, err := vpref.OpenCommitment(s.Ring, rounds[asn].Signed)
		if err != nil {
			return nil, err
		}
		if err := s.gossip(&o, mine, rounds); err != nil {
			return nil, err
		}
		origins := &sign.Memo{Keys: s.Ring}
		for _, r := range s.Out[asn].Last {
			if err := vpref.CheckOrigin(origins, s.Terms[asn], r.Batch.Header, r.Message()); err != nil {
				o.Alarms = append(o.Alarms, err)
			}
		}
		var proof bytes.Buffer
		if err := rounds[asn].Prove(ctx, &proof, asn, route.All()); err != nil {
			return nil, err
		}
		var found []vpref.Finding
		checker := vpref.Checker{Keys: s.Ring, Terms: s.Terms[asn], Commitment: mine, View: vpref.View{Session: state[asn]}, Each: func(f vpref.Finding) { found = append(found, f) }}
		if o.Report, err = checker.Check(ctx, &proof, route.All()); err != nil {
			return nil, err
		}
		for _, f := range found {
			if o.Findings = append(o.Findings, f); f.Kind == vpref.InputMismatch || f.Kind == vpref.ExportMismatch {
				more, err := s.challenge(ctx, asn, rounds[asn], f)
				if err != nil {
					return nil, err
				}
				o.Findings = append(o.Findings, more...)
			}
		}
		outcomes = append(outcomes, o)
	}
	return outcomes, nil
}

func (s *Network) gossip(o *Outcome, mine *vpref.Commitment, rounds map[uint32]*vpref.Round) error {
	for _, other := range s.Policy.Producers {
		if e := vpref.Compare(mine, rounds[other].Commitment); e != nil {
			v, err := e.Verify(s.Ring)
			o.Findings = append(o.Findings, vpref.Finding{Kind: vpref.Equivocation, Text: v.Explanation, Evidence: e})
			return err
		}
	}
	return nil
}

// challenge gets the only answer that a cheat can give: its proof once more.
func (s *Network) challenge(ctx context.Context, asn uint32, round *vpref.Round, f vpref.Finding) ([]vpref.Finding, error) {
	made, err := vpref.NewChallenge(s.Keys[asn], s.Terms[asn], round.Commitment, f.Prefix, s.Grounds(asn, f.Prefix))
	if err != nil {
		return nil, err
	}
	ch, err := vpref.OpenChallenge(s.Ring, made.Signed)
	if err != nil {
		return nil, err
	}
	var proof bytes.Buffer
	if err := round.Prove(ctx, &proof, asn, route.Only(f.Prefix)); err != nil {
		return nil, err
	}
	_, framed, _ := bytes.Cut(proof.Bytes(), []byte("\n"))
	return ch.Judge(s.Ring, vpref.SignAnswer(s.Keys[s.Policy.Elector], ch, framed[4:], vpref.Latest{}))
}

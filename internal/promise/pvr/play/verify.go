package play

import (
	"bytes"
	"context"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Rounds has the round that each neighbour is shown.
type Rounds map[uint32]*disclose.Round

// Commit lets the window pass, and commits.
func (s *Play) Commit(ctx context.Context, cheat sim.Cheat) (Rounds, error) {
	s.Now = s.Now.Add(s.Policy.Window + time.Second)
	if cheat.Commits == nil {
		cheat.Commits = s.State()
	}
	seed := mtt.NewSeed()
	round, err := s.Elector.Commit(ctx, cheat.Commits, s.Now, seed)
	if err != nil {
		return nil, err
	}
	rounds := Rounds{}
	for asn := range s.Terms {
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

// An Outcome is what one neighbour found.
type Outcome struct {
	Neighbour uint32
	// Report is of its disclosure. Findings adds those from gossip, from the signatures
	// behind its exports, and from challenges.
	Report   *vpref.Report
	Findings []vpref.Finding
}

// Verify has the neighbours compare commitments, check their disclosures, and
// challenge the elector wherever one departs from their own records.
func (s *Play) Verify(ctx context.Context, rounds Rounds) (outcomes []Outcome, err error) {
	state := s.State()
	for _, asn := range s.Policy.Producers {
		o, terms := Outcome{Neighbour: asn}, s.Terms[asn]
		mine, err := vpref.OpenCommitment(s.Ring, rounds[asn].Signed)
		if err != nil {
			return nil, err
		}
		if err := s.gossip(&o, mine, rounds); err != nil {
			return nil, err
		}
		for _, e := range state[asn].Exports {
			if err := terms.CheckOrigin(s.Ring, e.Prefix, e.Route, s.Out[asn].Last[e.Prefix].Message().Origin); err != nil {
				o.Findings = append(o.Findings, vpref.Finding{Kind: disclose.Unbacked, Prefix: e.Prefix, Text: err.Error() + "."})
			}
		}
		var disclosure bytes.Buffer
		if err := rounds[asn].Prove(ctx, &disclosure, asn, route.All(), s.Quote); err != nil {
			return nil, err
		}
		var found []vpref.Finding
		checker := disclose.Checker{Keys: s.Ring, Terms: terms, Commitment: mine, Record: vpref.View{Session: state[asn]}, Each: func(f vpref.Finding) { found = append(found, f) }}
		if o.Report, err = checker.Check(ctx, &disclosure, route.All()); err != nil {
			return nil, err
		}
		for _, f := range found {
			if o.Findings = append(o.Findings, f); f.Kind == vpref.InputMismatch || f.Kind == vpref.ExportMismatch {
				more, err := s.challenge(asn, rounds[asn], f.Prefix)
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

func (s *Play) gossip(o *Outcome, mine *vpref.Commitment, rounds Rounds) error {
	for _, other := range s.Policy.Producers {
		if e := vpref.Compare(mine, rounds[other].Commitment); e != nil {
			v, err := e.Verify(s.Ring)
			o.Findings = append(o.Findings, vpref.Finding{Kind: vpref.Equivocation, Text: v.Explanation, Evidence: e})
			return err
		}
	}
	return nil
}

// challenge gets the only answer that a cheat can give: its disclosure once more.
func (s *Play) challenge(asn uint32, round *disclose.Round, p netip.Prefix) (findings []vpref.Finding, err error) {
	made, err := disclose.NewChallenge(s.Keys[asn], s.Terms[asn], round.Signed, p, s.Grounds(asn, p))
	if err != nil {
		return nil, err
	}
	ch, err := disclose.OpenChallenge(s.Ring, made.Signed)
	if err != nil {
		return nil, err
	}
	err = round.Parts(asn, route.Only(p), s.Quote, func(part sign.Signed) error {
		findings, err = ch.Judge(s.Ring, disclose.SignAnswer(s.Keys[s.Policy.Elector], ch, part, vpref.Latest{}))
		return err
	})
	return findings, err
}

package sim

import (
	"bytes"
	"context"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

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

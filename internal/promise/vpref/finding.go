package vpref

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Kind is a sort of finding. Those that can be proven also name their evidence.
type Kind string

// Equivocation is two commitments for one moment. It comes with evidence, as do the
// breaches that each scheme names.
const Equivocation Kind = "equivocation"

// The kinds that rest on the neighbour's own word, until a challenge settles them.
const (
	InputMismatch  Kind = "input-mismatch"  // the proof does not have the route that was sent
	ExportMismatch Kind = "export-mismatch" // the proof does not have the route that was received
	SessionDown    Kind = "session-down"    // the elector says that BGP was down
	Unanswered     Kind = "unanswered"      // a challenge got no answer
)

// Mismatch reports whether a finding of this kind calls for a challenge.
func (k Kind) Mismatch() bool { return k == InputMismatch || k == ExportMismatch }

// A Finding is something wrong with a proof.
type Finding struct {
	Kind   Kind         `json:"kind"`
	Prefix netip.Prefix `json:"prefix,omitzero"`
	Text   string       `json:"text"`
	// Evidence is nil for a finding that cannot be proven yet.
	Evidence *evidence.File `json:"-"`
}

func init() { evidence.Register(string(Equivocation), verifyEquivocation) }

// RegisterEvidence lets a third party judge a scheme's breaches: the shared kinds, and
// those that its Auditor reports. Call it from init.
func (s *Scheme) RegisterEvidence(kinds ...Kind) {
	evidence.Register(string(s.FailedChallenge), s.verifyFailedChallenge)
	for _, kind := range append(kinds, s.BadProof, s.Unwatched) {
		evidence.Register(string(kind), func(keys sign.Opener, items map[string][]byte) (evidence.Verdict, error) {
			return s.verifyPart(kind, keys, items)
		})
	}
}

func verifyEquivocation(keys sign.Opener, items map[string][]byte) (evidence.Verdict, error) {
	first, err := OpenCommitment(keys, items["first"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	second, err := OpenCommitment(keys, items["second"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	f, conflict := Compare(first, second)
	if !conflict {
		return evidence.Verdict{}, errors.New("the two commitments do not conflict")
	}
	return evidence.Verdict{Accused: first.Elector, Time: first.Time, Explanation: f.Text}, nil
}

// open checks terms, and a commitment that was made under them.
func (s *Scheme) open(keys sign.Opener, terms, commitment sign.Signed) (*Terms, *Commitment, error) {
	t, err := s.OpenTerms(keys, terms)
	if err != nil {
		return nil, nil, err
	}
	c, err := OpenCommitment(keys, commitment)
	if err != nil {
		return nil, nil, err
	}
	return t, c, t.governs(c)
}

func (f Finding) verdict(t *Terms, c *Commitment) evidence.Verdict {
	return evidence.Verdict{Accused: t.Elector, Neighbour: t.Neighbour, Prefix: f.Prefix, Time: c.Time, Explanation: f.Text}
}

// verifyPart audits the part again, and looks for this kind of breach at the prefix.
func (s *Scheme) verifyPart(kind Kind, keys sign.Opener, items map[string][]byte) (v evidence.Verdict, err error) {
	t, c, err := s.open(keys, items["terms"], items["commitment"])
	if err != nil {
		return v, err
	}
	a := newAudit(t, c)
	p, err := a.open(keys, items[s.Proof])
	if err != nil {
		return v, fmt.Errorf("the %s is refused: %w", s.Proof, err)
	}
	err = fmt.Errorf("its signed statements are genuine, but they show no breach of the kind %q at the prefix that it names", kind)
	a.run(p, func(f Finding) {
		if err != nil && f.Kind == kind && string(wire.AppendPrefix(nil, f.Prefix)) == string(items["prefix"]) {
			v, err = f.verdict(t, c), nil
		}
	})
	return v, err
}

func (s *Scheme) verifyFailedChallenge(keys sign.Opener, items map[string][]byte) (evidence.Verdict, error) {
	ch, err := s.OpenChallenge(keys, items["challenge"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	findings, err := ch.Judge(keys, items["answer"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	for _, f := range findings {
		if f.Kind == s.FailedChallenge {
			return f.verdict(ch.Terms, ch.Commitment), nil
		}
	}
	return evidence.Verdict{}, errors.New("its signed statements are genuine, but the answer meets the challenge")
}

// Package demo shows a promise kept, or broken and caught, among five networks in one process.
package demo

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Result is what happened.
type Result struct {
	Fault string `json:"fault"`
	// Right says that the neighbours that should catch the fault proved it, and that no other found anything.
	Right      bool        `json:"right"`
	ExpectedBy []uint32    `json:"expected_by"`
	DetectedBy []uint32    `json:"detected_by"`
	Neighbours []Neighbour `json:"neighbours"`
	// Verdicts are a third party's, one for each piece of evidence.
	Verdicts []evidence.Verdict `json:"verdicts"`
	Files    string             `json:"files,omitempty"`

	story, setting string
}

// A Neighbour is what one of them found.
type Neighbour struct {
	ASN        uint32          `json:"asn"`
	ProofBytes int64           `json:"proof_bytes"`
	Prefixes   int             `json:"prefixes"`
	Findings   []vpref.Finding `json:"findings"`
}

// Run plays one of Faults. Unless dir is empty, it writes the keys, the promises,
// MRT dumps and the evidence there.
func Run(ctx context.Context, name, dir string) (*Result, error) {
	i := slices.Index(Faults(), strings.ToLower(strings.TrimSpace(name)))
	if i < 0 {
		return nil, config.Errorf("there is no fault %q; give one of %s", name, strings.Join(Faults(), ", "))
	}
	f := &faults[i]
	e, err := bitproof.Scheme.Parse("the demo's promises", promises, sign.Generate(elector))
	if err != nil {
		return nil, err
	}
	s, err := sim.New(e, sign.Generate, time.Now().Add(-e.Window).Truncate(time.Second))
	if err != nil {
		return nil, err
	}
	cheat, err := f.exchange(s)
	if err != nil {
		return nil, err
	}
	rounds, err := s.Commit(ctx, cheat)
	if err != nil {
		return nil, err
	}
	outcomes, err := s.Verify(ctx, rounds)
	if err != nil {
		return nil, err
	}
	r := &Result{Fault: f.name, ExpectedBy: append([]uint32{}, f.caughtBy...), DetectedBy: []uint32{}, Verdicts: []evidence.Verdict{}, Files: dir, story: f.story, setting: setting(s)}
	if err := r.judge(s, f, outcomes); err != nil || dir == "" {
		return r, err
	}
	return r, write(dir, s, cheat, rounds, outcomes)
}

// judge has a third party, who holds only public keys, read each evidence file.
func (r *Result) judge(s *sim.Network, f *fault, outcomes []sim.Outcome) error {
	var provenBy []uint32
	for _, o := range outcomes {
		r.Neighbours = append(r.Neighbours, Neighbour{o.Neighbour, o.Report.Bytes, o.Report.Prefixes, append([]vpref.Finding{}, o.Findings...)})
		if len(o.Findings) > 0 {
			r.DetectedBy = append(r.DetectedBy, o.Neighbour)
		}
		for _, found := range o.Findings {
			if found.Evidence == nil {
				continue
			}
			v, err := s.Judge(found.Evidence)
			if err != nil {
				return fmt.Errorf("AS%d's evidence does not verify: %w", o.Neighbour, err)
			}
			if r.Verdicts = append(r.Verdicts, v); v.Accused == elector && v.Kind == string(f.kind) {
				provenBy = append(provenBy, o.Neighbour)
			}
		}
	}
	r.Right = slices.Equal(r.DetectedBy, f.caughtBy) && slices.Equal(provenBy, f.caughtBy)
	return nil
}

func setting(s *sim.Network) string {
	var out strings.Builder
	out.WriteString(`  AS64501 (customer) ─┐           ┌─ AS64503
                      ├─ AS64500 ─┤
  AS64502 (provider) ─┘           └─ AS64504

AS64500 promises AS64503 and AS64504 customer routes over others, then shorter paths,
and never a route tagged no-export. These routes were signed and acknowledged:
`)
	state := s.State()
	for _, asn := range s.Elector.Producers {
		for _, e := range state[asn].Inputs {
			fmt.Fprintf(&out, "  from AS%d  %-16s %s\n", asn, e.Prefix, e.Route)
		}
	}
	for _, e := range state[consumer].Exports {
		fmt.Fprintf(&out, "  to   AS%d  %-16s %s\n", consumer, e.Prefix, e.Route.With("").Prepend(elector))
	}
	return out.String()
}

func (r *Result) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "%s\n%s\n\nIt commits. The neighbours compare commitments, and each checks its own proof:\n", r.setting, r.story)
	for _, n := range r.Neighbours {
		outcome := "clean"
		if slices.Contains(r.DetectedBy, n.ASN) {
			outcome = "FAULT"
		}
		fmt.Fprintf(&out, "  AS%d  %s (%d bytes)\n", n.ASN, outcome, n.ProofBytes)
		for _, f := range n.Findings {
			if f.Evidence == nil {
				fmt.Fprintf(&out, "    %s: %s It challenges the elector.\n", f.Kind, f.Text)
			} else {
				fmt.Fprintf(&out, "    %s, with evidence\n", f.Kind)
			}
		}
	}
	if len(r.Verdicts) > 0 {
		fmt.Fprintf(&out, "\nA third party with only the public keys reads the evidence:\n  %s\n", r.Verdicts[0].Explanation)
	}
	if r.Right {
		fmt.Fprintf(&out, "\n%s\n", map[bool]string{true: "Every proof is clean.", false: "The fault was caught and proven."}[len(r.ExpectedBy) == 0])
	}
	if r.Files != "" {
		fmt.Fprintf(&out, "The keys, promises, dumps and any evidence are in %s.\n", r.Files)
	}
	return out.String()
}

package offline

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// CheckOptions name what a neighbour got from the elector, and its own records.
type CheckOptions struct {
	Keys []string
	// Proof may be "-" for standard input.
	Terms, Commitment, Proof string
	// Sent and Received are dumps of the routes to and from the elector. One may be empty, for none.
	Sent, Received string
	// Compare has the commitments that other neighbours got.
	Compare []string
	Within  route.Range
	// Evidence is the folder for evidence files.
	Evidence string
}

// Checked is the outcome of a check.
type Checked struct {
	Elector   uint32    `json:"elector"`
	Neighbour uint32    `json:"neighbour"`
	Time      time.Time `json:"time"`
	Covers    string    `json:"covers"`
	// Clean says that the proof is whole, proves something, and shows nothing wrong.
	Clean bool `json:"clean"`
	// Problem says why it is not clean.
	Problem  string `json:"problem,omitempty"`
	Compared int    `json:"commitments_compared"`
	vpref.Report
	Findings []Finding `json:"findings"`
}

// A Finding names its evidence file, if it has one.
type Finding struct {
	vpref.Finding
	File string `json:"evidence,omitempty"`
}

// Check checks a proof. An error means that it could not start, or not save evidence.
func Check(ctx context.Context, o CheckOptions, say Progress) (*Checked, error) {
	keys, err := sign.LoadRing(o.Keys...)
	if err != nil {
		return nil, err
	}
	checker := vpref.Checker{Keys: keys}
	if checker.Terms, err = load(o.Terms, vpref.MaxTerms, keys, bitproof.Scheme.OpenTerms); err != nil {
		return nil, err
	}
	if checker.Commitment, err = loadCommitment(keys, o.Commitment); err != nil {
		return nil, err
	}
	findings, err := o.gossip(keys, checker.Commitment)
	if err != nil {
		return nil, err
	}
	proof := os.Stdin
	if o.Proof != "-" {
		if proof, err = open(o.Proof); err != nil {
			return nil, err
		}
		defer proof.Close()
	}
	if checker.View, err = o.view(ctx, checker.Terms.Neighbour, checker.Terms.Elector, say); err != nil {
		return nil, err
	}
	report, refused := checker.Check(ctx, say.reading(proof), o.Within)
	c := &Checked{
		Elector: checker.Terms.Elector, Neighbour: checker.Terms.Neighbour, Time: checker.Commitment.Time,
		Covers: o.Within.String(), Compared: len(o.Compare), Report: *report, Findings: []Finding{},
	}
	switch c.Total += len(findings); {
	case refused != nil:
		c.Problem = fmt.Sprintf("%s: %v", o.Proof, refused)
	case c.Total > 0:
		c.Problem = fmt.Sprintf("AS%d's proof is not clean (findings: %d)", c.Elector, c.Total)
	case c.Prefixes == 0:
		c.Problem = fmt.Sprintf("nothing is proven: in %s there is no route from or to AS%d, and no watched prefix", c.Covers, c.Neighbour)
	}
	c.Clean = c.Problem == ""
	for _, f := range append(findings, report.Findings...) {
		file, err := SaveEvidence(o.Evidence, checker.Commitment, c.Neighbour, f)
		if err != nil {
			return nil, fmt.Errorf("%s Its evidence could not be saved: %w", f.Text, err)
		}
		c.Findings = append(c.Findings, Finding{f, file})
	}
	return c, nil
}

func (o CheckOptions) gossip(keys sign.Ring, mine *vpref.Commitment) (findings []vpref.Finding, err error) {
	for _, path := range o.Compare {
		theirs, err := loadCommitment(keys, path)
		if err != nil {
			return nil, err
		}
		if f, conflict := vpref.Compare(mine, theirs); conflict {
			findings = append(findings, f)
		} else if theirs.Signed.Digest() != mine.Signed.Digest() {
			return nil, config.Errorf("%s is AS%d's commitment of %s, so it cannot be compared with this one; all neighbours must check the same commitment",
				path, theirs.Elector, theirs.Time.Format(time.RFC3339Nano))
		}
	}
	return findings, nil
}

func (o CheckOptions) view(ctx context.Context, neighbour, elector uint32, say Progress) (v vpref.View, err error) {
	dumps := map[string]dump{"": {}}
	for _, path := range []string{o.Sent, o.Received} {
		if dumps[path] == nil {
			if dumps[path], err = readDump(ctx, path, say); err != nil {
				return v, err
			}
		}
	}
	v.Inputs, v.OtherInputs = dumps[o.Sent].between(neighbour, elector).inputs(neighbour, elector)
	v.Exports, v.OtherExports = dumps[o.Received].between(elector, neighbour).split(func(e route.Entry) route.Route { return e.Route.Strip(elector) })
	v.PathsOnly = true
	if len(v.Inputs) == 0 && len(dumps[o.Sent]) > 0 {
		say(fmt.Sprintf("warning: %s has no route from AS%d to AS%d", o.Sent, neighbour, elector))
	}
	if len(v.Exports) == 0 && len(dumps[o.Received]) > 0 {
		say(fmt.Sprintf("warning: %s has no route from AS%d to AS%d", o.Received, elector, neighbour))
	}
	return v, nil
}

// SaveEvidence writes a finding's evidence in a folder, and returns the file's path,
// or nothing if it has none.
func SaveEvidence(dir string, c *vpref.Commitment, neighbour uint32, f vpref.Finding) (string, error) {
	if f.Evidence == nil {
		return "", nil
	}
	name := fmt.Sprintf("AS%d-AS%d-%s-%s", c.Elector, neighbour, c.Time.Format("20060102T150405.000Z"), f.Kind)
	if err := os.MkdirAll(cmp.Or(dir, "."), 0o755); err != nil {
		return "", err
	}
	path := filepath.Join(dir, evidence.FileName(name, f.Prefix))
	return path, os.WriteFile(path, f.Evidence.Marshal(), 0o644)
}

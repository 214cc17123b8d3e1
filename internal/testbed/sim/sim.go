// Package sim runs the verifier's engine, its grants and its alerts over modelled
// networks, on a virtual clock. The same seed gives the same results.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// Options apply to every experiment.
type Options struct {
	Seed uint64
	// Quick runs a tenth of the trials.
	Quick bool
	// Paths are the AS paths to draw from. With none, they are generated.
	Paths []rib.Path
	// thinning divides the trials of a quick run further, for tests.
	thinning int
}

// A Row is one figure. Met is null for one that has no target.
type Row struct {
	Name   string  `json:"name"`
	Value  float64 `json:"value"`
	Unit   string  `json:"unit"`
	Note   string  `json:"note,omitempty"`
	Target string  `json:"target,omitempty"`
	Met    *bool   `json:"met"`
}

func (r Row) atMost(limit float64) Row {
	r.Target, r.Met = fmt.Sprintf("<= %.4g", limit), new(r.Value <= limit)
	return r
}

func (r Row) atLeast(limit float64) Row {
	r.Target, r.Met = fmt.Sprintf(">= %.4g", limit), new(r.Value >= limit)
	return r
}

// A Report is the outcome of one experiment.
type Report struct {
	Name string `json:"name"`
	Rows []Row  `json:"rows"`
	// Chart is an SVG picture, or empty.
	Chart string `json:"-"`
}

// A study is one experiment under way.
type study struct {
	Options
	ctx    context.Context
	random *rand.Rand
	err    error // why it could not finish
	Report
}

func (s *study) add(rows ...Row) { s.Rows = append(s.Rows, rows...) }

// trials returns how many to run, which is none once the study is interrupted.
func (s *study) trials(n int) int {
	switch {
	case s.ctx.Err() != nil:
		return 0
	case s.Quick:
		return n / 10 / max(s.thinning, 1)
	}
	return n
}

var experiments = []struct {
	name string
	run  func(*study)
}{
	{"figure2", (*study).figure2}, {"false-alarms", (*study).falseAlarms}, {"bursts", (*study).burstyLoss}, {"clusters", (*study).clusteredLoss},
	{"churn", (*study).churn}, {"detection", (*study).detection}, {"time-to-alert", (*study).timeToAlert},
	{"localization", (*study).localization}, {"hiding", (*study).hiding}, {"cost", (*study).cost},
}

// Names lists the experiments.
func Names() (names []string) {
	for _, e := range experiments {
		names = append(names, e.name)
	}
	return names
}

// Run runs one experiment. Its results do not depend on which others are run.
func Run(ctx context.Context, name string, o Options) (Report, error) {
	for _, e := range experiments {
		if e.name == name {
			h := fnv.New64()
			_, _ = h.Write([]byte(name)) // a hash cannot fail
			s := &study{Options: o, ctx: ctx, random: rand.New(rand.NewPCG(o.Seed, h.Sum64())), Report: Report{Name: name}}
			e.run(s)
			return s.Report, cmp.Or(ctx.Err(), s.err)
		}
	}
	return Report{}, fmt.Errorf("there is no experiment %q", name)
}

// Text lays a report out as a Markdown table.
func (r Report) Text() string {
	var out strings.Builder
	w := tabwriter.NewWriter(&out, 0, 0, 1, ' ', 0)
	fmt.Fprintf(w, "| %s\t| result\t| target\t| note\t|\n%s|\n", r.Name, strings.Repeat("| ---\t", 4))
	for _, row := range r.Rows {
		target := row.Target
		if row.Met != nil {
			target += map[bool]string{true: ": met", false: ": MISSED"}[*row.Met]
		}
		fmt.Fprintf(w, "| %s\t| %.5g %s\t| %s\t| %s\t|\n", row.Name, row.Value, row.Unit, target, row.Note)
	}
	_ = w.Flush() // a Builder cannot fail
	return out.String()
}

// maxPaths is the most distinct paths taken from a file.
const maxPaths = 1_000_000

// ReadPaths returns the distinct AS paths in an MRT file or BMP stream.
func ReadPaths(path string) (paths []rib.Path, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	r, err := rib.NewReader(f)
	for seen := map[rib.Path]bool{"": true}; err == nil && len(paths) < maxPaths; r.Events = r.Events[:0] {
		err = r.Next()
		for _, e := range r.Events {
			if !seen[e.Path] {
				seen[e.Path], paths = true, append(paths, e.Path)
			}
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s holds no AS path; give a table dump", path)
	}
	return paths, nil
}

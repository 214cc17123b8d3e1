// Package bench measures the product beside its baselines, in one run and in
// alternation. docs/reference/performance.md describes each benchmark.
package bench

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux driver c/driver.c -- -mcpu=v3 -Wall -Werror -nostdinc -I../../../bpf/c
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux stock c/stock.c -- -mcpu=v3 -Wall -Werror -nostdinc -I../../../bpf/c
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux classic c/classic.c -- -mcpu=v3 -Wall -Werror -nostdinc -I../../../bpf/c

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// Options apply to every benchmark.
type Options struct {
	// Quick makes each one end within 40 s, with noisier figures.
	Quick bool
	// Data is the folder of public data files.
	Data string
	// Secrets is the size of the table benchmark.
	Secrets int
	// Progress takes a line at each step.
	Progress func(string)
}

func (o Options) say(format string, args ...any) {
	if o.Progress != nil {
		o.Progress(fmt.Sprintf(format, args...))
	}
}

func pick[T any](o Options, full, quick T) T {
	if o.Quick {
		return quick
	}
	return full
}

// samples are the repeats of one measurement.
type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

func (s samples) spread() [2]float64 { return [2]float64{slices.Min(s), slices.Max(s)} }

// percentile is the least sample that so many percent do not exceed.
func (s samples) percentile(percent int) float64 {
	return slices.Sorted(slices.Values(s))[(percent*len(s)+99)/100-1]
}

// combine pairs each repeat with the same repeat of another measurement.
func (s samples) combine(other samples, f func(a, b float64) float64) (out samples) {
	for i := range s {
		out = append(out, f(s[i], other[i]))
	}
	return out
}

func minus(a, b float64) float64 { return a - b }

// figures holds the repeats of each measurement, by name.
type figures map[string]samples

func (f figures) add(name string, v float64) { f[name] = append(f[name], v) }

// A Result is one figure beside its baseline. Both are medians, with the least
// and the greatest repeat as their spread.
type Result struct {
	Name           string     `json:"name"`
	Unit           string     `json:"unit"`
	Value          float64    `json:"value"`
	Spread         [2]float64 `json:"spread"`
	BaselineName   string     `json:"baseline_name"`
	Baseline       float64    `json:"baseline"`
	BaselineSpread [2]float64 `json:"baseline_spread"`
	// Gross and BaselineGross are there for a net time. They include the time of the benchmark's driver.
	Gross         float64 `json:"gross,omitempty"`
	BaselineGross float64 `json:"baseline_gross,omitempty"`
	// Ratio is Value over Baseline.
	Ratio float64 `json:"ratio"`
	// Target is a bound on Ratio, and Compare is "<=" or ">=". Target and Met are
	// null for a figure that is only reported.
	Target  *float64 `json:"target"`
	Compare string   `json:"compare,omitempty"`
	Met     *bool    `json:"met"`
	// Limit is there if the target is a bound on Value, from which Target follows.
	Limit float64 `json:"limit,omitempty"`
}

func compare(name, unit string, value samples, baselineName string, baseline samples) Result {
	r := Result{
		Name: name, Unit: unit, Value: value.median(), Spread: value.spread(),
		BaselineName: baselineName, Baseline: baseline.median(), BaselineSpread: baseline.spread(),
	}
	if r.Baseline != 0 {
		r.Ratio = r.Value / r.Baseline
	}
	return r
}

func (r Result) atMost(target float64) Result {
	r.Target, r.Compare, r.Met = &target, "<=", new(r.Baseline > 0 && r.Ratio <= target)
	return r
}

func (r Result) atLeast(target float64) Result {
	r.Target, r.Compare, r.Met = &target, ">=", new(r.Ratio >= target)
	return r
}

func (r Result) within(limit float64) Result {
	r = r.atMost(limit / max(r.Baseline, 1e-9))
	r.Limit = limit
	return r
}

func (r Result) reaching(limit float64) Result {
	r = r.atLeast(limit / max(r.Baseline, 1e-9))
	r.Limit = limit
	return r
}

// figure writes four significant digits, without an exponent.
func figure(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 4, 64), 64) // what FormatFloat writes parses
	if math.Abs(rounded) < 1e-9 {
		return "0"
	}
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

func cell(v float64, spread [2]float64, gross float64) string {
	text := figure(v)
	if spread[0] != spread[1] {
		text += fmt.Sprintf(" (%s–%s)", figure(spread[0]), figure(spread[1]))
	}
	if gross != 0 {
		text += ", gross " + figure(gross)
	}
	return text
}

func (r Result) verdict() string {
	if r.Target == nil {
		return ""
	}
	bound := figure(*r.Target)
	if r.Limit != 0 {
		bound = figure(r.Limit) + " " + r.Unit
	}
	return fmt.Sprintf("%s %s: %s", r.Compare, bound, map[bool]string{true: "met", false: "MISSED"}[*r.Met])
}

// Markdown lays results out as a Markdown table, which also reads well in a terminal.
func Markdown(results []Result) string {
	var out strings.Builder
	w := tabwriter.NewWriter(&out, 0, 0, 1, ' ', 0)
	fmt.Fprint(w, "| measure\t| unit\t| routeproof\t| baseline\t| its figure\t| ratio\t| target\t|\n", strings.Repeat("| ---\t", 7), "|\n")
	for _, r := range results {
		fmt.Fprintf(w, "| %s\t| %s\t| %s\t| %s\t| %s\t| %s\t| %s\t|\n",
			r.Name, r.Unit, cell(r.Value, r.Spread, r.Gross), r.BaselineName, cell(r.Baseline, r.BaselineSpread, r.BaselineGross), figure(r.Ratio), r.verdict())
	}
	_ = w.Flush() // a Builder cannot fail
	return out.String()
}

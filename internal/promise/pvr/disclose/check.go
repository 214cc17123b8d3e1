package disclose

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Checker is a neighbour that checks a disclosure.
type Checker struct {
	Keys       sign.Opener
	Terms      *Terms
	Commitment *vpref.Commitment
	// Record is the neighbour's own account of its session.
	Record vpref.View
	// Each, if set, is told of every finding, even those that the report leaves out.
	Each func(vpref.Finding)
}

const keptOfAKind = 4

// Check reads a disclosure for some prefixes, holding one part at a time. An error
// means that it is not whole or not the elector's, which proves nothing; the report
// then has what was found before.
func (c Checker) Check(ctx context.Context, disclosure io.Reader, within route.Range) (*vpref.Report, error) {
	report, kept := &vpref.Report{Findings: []vpref.Finding{}}, map[vpref.Kind]int{}
	found := func(f vpref.Finding) {
		if report.Total++; kept[f.Kind] < keptOfAKind {
			kept[f.Kind], report.Findings = kept[f.Kind]+1, append(report.Findings, f)
		}
		if c.Each != nil {
			c.Each(f)
		}
	}
	a, err := newAudit(c.Terms, c.Commitment)
	if err = errors.Join(err, c.Record.Inputs.Validate(), c.Record.Exports.Validate()); err != nil {
		return report, err
	}
	if why := c.Terms.Shortfalls(); why != nil {
		found(vpref.Finding{Kind: Unverifiable, Text: fmt.Sprintf("AS%d's terms do not let AS%d verify its promise: %s.", c.Terms.Elector, c.Terms.View.Neighbour, why[0])})
	}
	in, err := vpref.ReadParts(disclosure, magic)
	if err != nil {
		return report, fmt.Errorf("the disclosure is refused: %w", err)
	}
	origins := &sign.Memo{Keys: c.Keys}
	for next, first := within.From, true; next != within.To || first; first, report.Bytes = false, in.Offset() {
		start := in.Offset()
		signed, err := in.Next()
		var p *part
		if err == nil {
			p, err = a.open(c.Keys, signed)
		}
		if err == nil && (p.covers.From != next || route.Compare(p.covers.To, within.To) > 0) {
			err = fmt.Errorf("it covers %s, where %s is due", p.covers, route.Range{From: next, To: within.To})
		}
		if err != nil {
			return report, fmt.Errorf("the disclosure is refused at byte %d: %w", start, err)
		}
		if err := ctx.Err(); err != nil {
			return report, err
		}
		if next = p.covers.To; a.run(p, found) {
			p.count(report)
			c.compare(p, found)
			c.checkOrigins(origins, p, found)
		}
	}
	if n, _ := io.ReadFull(disclosure, make([]byte, 1)); n > 0 {
		return report, fmt.Errorf("the disclosure is refused at byte %d: it goes on after the end of %s", in.Offset(), within)
	}
	return report, nil
}

func (p *part) count(r *vpref.Report) {
	r.Prefixes, r.Down = r.Prefixes+len(p.claims), r.Down || p.down
	for i := range p.claims {
		c := &p.claims[i]
		if c.Input != route.Null {
			r.Inputs++
		}
		if c.Export != route.Null {
			r.Exports++
		}
		if c.Owed {
			r.Watched++
		}
	}
}

// Shortfalls says why the neighbour cannot rely on its promise, if it has one.
func (t *Terms) Shortfalls() (why []string) {
	a, w := t.Assessment, t.View
	switch {
	case a == nil:
		return nil
	case a.Blind:
		return []string{"it is not shown the whole way from the inputs to its route, only " + w.Expression(w.Output)}
	}
	why = append(why, a.Differences...)
	for _, v := range a.Unread {
		why = append(why, "it may not read the route that "+w.Expression(v)+" chooses")
	}
	for _, d := range a.Unassigned {
		why = append(why, fmt.Sprintf("AS%d is not shown how the route %s reaches the %s operator",
			w.Vertices[d.Source].Network, w.Vertices[d.Source].Describe(), w.Vertices[d.Operator].Describe()))
	}
	return why
}

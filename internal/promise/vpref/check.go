package vpref

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// A View is a neighbour's own record of its session with the elector, at the time
// of a commitment.
type View struct {
	Session
	// OtherInputs and OtherExports list what else the elector may have counted for a
	// prefix that changed within the window. They may include route.Null.
	OtherInputs, OtherExports map[netip.Prefix][]route.Route
	// MayBeDown says that BGP was down at some time in the window.
	MayBeDown bool
	// PathsOnly ignores the communities of Exports. It is for routes taken from BGP,
	// which does not say what communities the elector received.
	PathsOnly bool
}

// A Checker is a neighbour that checks a proof.
type Checker struct {
	Keys       sign.Opener
	Terms      *Terms
	Commitment *Commitment
	View       View
	// Each, if set, is told of every finding, even those that the report leaves out.
	Each func(Finding)
}

// A Report is the outcome of a check.
type Report struct {
	// Prefixes counts those in the proof. Inputs, Exports and Watched count the
	// neighbour's routes, the routes given to it, and watched prefixes with none.
	Prefixes int   `json:"prefixes"`
	Inputs   int   `json:"inputs"`
	Exports  int   `json:"exports"`
	Watched  int   `json:"watched_without_route"`
	Bytes    int64 `json:"bytes"`
	// Down says that the elector proved nothing, as BGP was down.
	Down bool `json:"down,omitempty"`
	// Total counts the findings, and Findings has the first few of each kind.
	Total    int       `json:"total_findings"`
	Findings []Finding `json:"findings"`
}

const keptOfAKind = 4

// Check reads a proof for some prefixes, holding one part at a time. An error means
// that the proof is not whole or not the elector's, which proves nothing; the
// report then has what was found before.
func (c Checker) Check(ctx context.Context, proof io.Reader, within route.Range) (*Report, error) {
	report, kept := &Report{Findings: []Finding{}}, map[Kind]int{}
	found := func(f Finding) {
		if report.Total++; kept[f.Kind] < keptOfAKind {
			kept[f.Kind], report.Findings = kept[f.Kind]+1, append(report.Findings, f)
		}
		if c.Each != nil {
			c.Each(f)
		}
	}
	if err := cmp.Or(c.Terms.governs(c.Commitment), errors.Join(c.View.Inputs.Validate(), c.View.Exports.Validate())); err != nil {
		return report, err
	}
	for _, f := range c.Terms.Faults() {
		found(f)
	}
	a, s, origins := newAudit(c.Terms, c.Commitment), c.Terms.Scheme, &sign.Memo{Keys: c.Keys}
	in := &partReader{in: proof, scheme: s}
	if s.FirstLineApart {
		if err := in.begin(); err != nil {
			return report, fmt.Errorf("the %s is refused: %w", s.Proof, err)
		}
	}
	for next := within.From; next != within.To || report.Bytes == 0; report.Bytes = in.offset {
		start := in.offset
		signed, err := in.next()
		var p *Part
		if err == nil {
			p, err = a.open(c.Keys, signed)
		}
		if err == nil && (p.Covers.From != next || route.Compare(p.Covers.To, within.To) > 0) {
			err = fmt.Errorf("it covers %s, where %s is due", p.Covers, route.Range{From: next, To: within.To})
		}
		if err != nil {
			return report, fmt.Errorf("the %s is refused at byte %d: %w", s.Proof, start, err)
		}
		if err := ctx.Err(); err != nil {
			return report, err
		}
		if next = p.Covers.To; a.run(p, found) {
			report.count(p)
			c.compare(p, found)
			for _, q := range p.Quoted {
				if f, unbacked := c.Terms.CheckOrigin(origins, q); unbacked {
					found(f)
				}
			}
		}
	}
	if n, _ := io.ReadFull(proof, make([]byte, 1)); n > 0 {
		return report, fmt.Errorf("the %s is refused at byte %d: it goes on after the end of %s", s.Proof, in.offset, within)
	}
	return report, nil
}

func (r *Report) count(p *Part) {
	r.Prefixes, r.Down = r.Prefixes+len(p.Claims), r.Down || p.down
	for _, c := range p.Claims {
		if c.Input != route.Null {
			r.Inputs++
		}
		if c.Export != route.Null {
			r.Exports++
		} else if c.Input == route.Null {
			r.Watched++
		}
	}
}

type partReader struct {
	in     io.Reader
	scheme *Scheme
	offset int64
}

func (r *partReader) read(n int) ([]byte, error) {
	data := make([]byte, n)
	got, err := io.ReadFull(r.in, data)
	if r.offset += int64(got); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return data[:got], errors.New("it ends before it covers all that was asked for: it is truncated, or was made for fewer prefixes")
	}
	return data[:got], err
}

// begin reads the first line, unless that has been done.
func (r *partReader) begin() error {
	if r.offset > 0 {
		return nil
	}
	line, err := r.read(len(r.scheme.FirstLine))
	if !strings.HasPrefix(r.scheme.FirstLine, string(line)) {
		return errors.New(r.scheme.WrongFirstLine)
	}
	return err
}

func (r *partReader) next() (sign.Signed, error) {
	if err := r.begin(); err != nil {
		return nil, err
	}
	head, err := r.read(4)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(head)
	if size > MaxPart {
		return nil, fmt.Errorf("a part claims %d bytes, and the limit is %d", size, MaxPart)
	}
	return r.read(int(size))
}

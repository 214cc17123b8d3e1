package vpref

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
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
	Terms      *classes.Terms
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
	a, err := newAudit(c.Terms, c.Commitment)
	if err == nil {
		err = errors.Join(c.View.Inputs.Validate(), c.View.Exports.Validate())
	}
	if err != nil {
		return report, err
	}
	in := &partReader{in: proof}
	for next := within.From; next != within.To || in.offset == 0; report.Bytes = in.offset {
		start := in.offset
		signed, err := in.next()
		var p *part
		if err == nil {
			p, err = openPart(c.Keys, c.Terms, c.Commitment, signed)
		}
		if err == nil && (p.covers.From != next || route.Compare(p.covers.To, within.To) > 0) {
			err = fmt.Errorf("it covers %s, where %s is due", p.covers, route.Range{From: next, To: within.To})
		}
		if err != nil {
			return report, fmt.Errorf("the proof is refused at byte %d: %w", start, err)
		}
		if err := ctx.Err(); err != nil {
			return report, err
		}
		if next = p.covers.To; a.run(p, found) {
			report.count(p)
			c.compare(p, found)
		}
	}
	if n, _ := io.ReadFull(proof, make([]byte, 1)); n > 0 {
		return report, fmt.Errorf("the proof is refused at byte %d: it goes on after the end of %s", in.offset, within)
	}
	return report, nil
}

func (r *Report) count(p *part) {
	r.Prefixes, r.Down = r.Prefixes+len(p.claims), r.Down || p.down
	for _, c := range p.claims {
		if c.input != route.Null {
			r.Inputs++
		}
		if c.export != route.Null {
			r.Exports++
		} else if c.input == route.Null {
			r.Watched++
		}
	}
}

type partReader struct {
	in     io.Reader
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

func (r *partReader) next() (sign.Signed, error) {
	if r.offset == 0 {
		if magic, err := r.read(len(proofMagic)); string(magic) != proofMagic[:len(magic)] {
			return nil, errors.New("it is not a SPIDeR proof of version 1")
		} else if err != nil {
			return nil, err
		}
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

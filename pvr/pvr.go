// Package pvr verifies routing promises that are written as route-flow graphs. An
// elector commits to its graph and to each evaluation of it, and each neighbour is
// shown only the part that an access policy allows. The recorder runs it on live
// routes; this package has the work that comes before. docs/design/pvr.md describes both.
package pvr

import (
	"context"
	"fmt"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/pvr/demo"
	"github.com/routeproof/routeproof/internal/promise/pvr/draw"
	"github.com/routeproof/routeproof/internal/promise/pvr/review"
)

// An Outcome prints as text, and marshals to JSON.
type Outcome interface{ fmt.Stringer }

// Check says whether each promise is implemented and can be verified, and what each
// neighbour learns.
func Check(s Source) (o Outcome, ok bool, err error) {
	_, subjects, err := s.load()
	if err != nil {
		return nil, false, err
	}
	report := review.Review(subjects)
	return report, report.OK, nil
}

// Draw draws the graph as "dot" or "svg".
func Draw(s Source, format string) (string, error) {
	if format != "dot" && format != "svg" {
		return "", config.Errorf("the format is %.20q; choose dot or svg", format)
	}
	p, subjects, err := s.load()
	if err != nil {
		return "", err
	}
	picture := draw.Seen(subjects[0].Elector, subjects[0].View)
	if p != nil && s.As == 0 {
		picture = draw.Whole(p)
	}
	if format == "svg" {
		return picture.SVG(), nil
	}
	return picture.DOT(), nil
}

// Faults lists what Demo takes.
func Faults() []string { return demo.Faults() }

// Demo plays each example promise kept and, unless the fault is "none", broken. If
// out is not empty, it is a new folder for the policies, public keys and evidence.
func Demo(ctx context.Context, fault, out string) (o Outcome, right bool, err error) {
	result, err := demo.Run(ctx, fault, out)
	if err != nil {
		return nil, false, err
	}
	return result, result.Right, nil
}

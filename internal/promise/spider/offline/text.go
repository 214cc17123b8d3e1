package offline

import (
	"fmt"
	"strings"
	"time"
)

func (c *Committed) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "AS%d committed to %d prefixes in %d classes at %s.\nGive every neighbour %s, and each its own terms:\n",
		c.Elector, c.Prefixes, c.Classes, c.Time.Format(time.RFC3339), c.Commitment)
	for _, n := range c.Neighbours {
		fmt.Fprintf(&out, "  %s  (routes from it: %d, to it: %d)\n", n.Terms, n.Inputs, n.Exports)
	}
	fmt.Fprintf(&out, "Keep %s to yourself: it holds the seed and every route.\n", c.Secret)
	return out.String()
}

func (p *Proved) String() string {
	return fmt.Sprintf("Wrote %s: AS%d's proof for %s, %d bytes.\n", p.File, p.Neighbour, p.Covers, p.Bytes)
}

func (c *Checked) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "AS%d's commitment of %s, checked by AS%d for %s.\nRoutes sent: %d. Routes received: %d. Watched prefixes with no route: %d.\n",
		c.Elector, c.Time.Format(time.RFC3339), c.Neighbour, c.Covers, c.Inputs, c.Exports, c.Watched)
	for _, f := range c.Findings {
		fmt.Fprintf(&out, "\n%s: %s\n", f.Kind, f.Text)
		if f.File == "" {
			out.WriteString("  No evidence: only this side's own record shows it.\n")
		} else {
			fmt.Fprintf(&out, "  Evidence: %s\n", f.File)
		}
	}
	if more := c.Total - len(c.Findings); more > 0 {
		fmt.Fprintf(&out, "\n%d more findings are of the same kinds. A proof made with --prefix or --subtree shows any of them.\n", more)
	}
	if c.Clean {
		out.WriteString("The proof is clean.\n")
	}
	if c.Clean && c.Compared == 0 {
		out.WriteString("That holds if the other neighbours got the same commitment (see --compare) and theirs are clean too.\n")
	}
	return out.String()
}

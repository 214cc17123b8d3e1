package draw

import (
	"fmt"
	"strings"
)

// DOT writes the picture for Graphviz. Its labels are ASCII, which both quote alike.
func (p *Picture) DOT() string {
	var out strings.Builder
	fmt.Fprintf(&out, "digraph pvr {\n  label=%q; labelloc=t; rankdir=LR; fontname=\"sans-serif\";\n  node [shape=box, fontname=\"sans-serif\"];\n", p.title)
	for i, n := range p.nodes {
		s, look := styles[n.style], "filled"
		if !n.operator {
			look += ",rounded"
		}
		if s.dashed {
			look += ",dashed"
		}
		fmt.Fprintf(&out, "  v%d [label=%q, style=%q, fillcolor=%q, color=%q, tooltip=%q];\n", i, strings.Join(n.lines, "\n"), look, s.fill, s.stroke, s.legend)
	}
	for _, e := range p.edges {
		fmt.Fprintf(&out, "  v%d -> v%d%s;\n", e.from, e.to, map[bool]string{true: " [style=dashed]"}[e.dashed])
	}
	return out.String() + "}\n"
}

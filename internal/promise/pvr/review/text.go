package review

import (
	"fmt"
	"slices"
	"strings"
)

func join(words []string) string { return strings.Join(words, ", ") }

func networks(asns []uint32) string {
	var words []string
	for _, asn := range asns {
		words = append(words, fmt.Sprintf("AS%d", asn))
	}
	return join(words)
}

// A sheet is lines that each have a label.
type sheet struct{ strings.Builder }

func (s *sheet) add(label string, lines ...string) {
	for _, line := range lines {
		fmt.Fprintf(s, "  %-12s %s\n", label, line)
		label = ""
	}
}

func yes(b bool) string { return map[bool]string{true: "yes", false: "NO"}[b] }

// String lays the report out for a terminal. Networks that learn the same share an entry.
func (r *Report) String() string {
	var out sheet
	for _, p := range r.Promises {
		fmt.Fprintf(&out, "AS%d promises AS%d %s\n", r.Elector, p.To, p.Promise)
		out.add("implemented", yes(p.Implements))
		out.add("verifiable", yes(p.Verifiable))
		out.add("because", p.Problems...)
		for _, m := range p.Missing {
			fix := "add: " + m.Allow
			if m.Allow == "" {
				fix = fmt.Sprintf("give it a name, and add: allow %d %s NAME", m.Network, m.Right)
			}
			out.add("missing", fmt.Sprintf("AS%d lacks %q on %s (line %d); %s", m.Network, m.Right, m.Vertex, m.Line, fix))
			if m.Reveals != "" {
				out.add("", "That is more than BGP reveals: "+m.Reveals+".")
			}
		}
		out.add("limits", p.Limits...)
		out.WriteString("\n")
	}
	var texts []string
	who := map[string][]uint32{}
	for _, l := range r.Learns {
		text := l.text()
		if who[text] = append(who[text], l.Network); !slices.Contains(texts, text) {
			texts = append(texts, text)
		}
	}
	for _, text := range texts {
		fmt.Fprintf(&out, "Beyond BGP, %s %s\n%s\n", networks(who[text]), map[bool]string{true: "learns", false: "each learn"}[len(who[text]) == 1], text)
	}
	switch {
	case len(r.Promises) == 0:
		out.WriteString("These terms promise nothing.\n")
	case r.OK:
		out.WriteString("Every promise is implemented and can be verified.\n")
	}
	return out.String()
}

func (l *Lesson) text() string {
	var out sheet
	itself := func(text string) string {
		var b strings.Builder
		own := fmt.Sprintf("AS%d", l.Network)
		for before, after, found := strings.Cut(text, own); ; before, after, found = strings.Cut(after, own) {
			if b.WriteString(before); !found {
				return b.String()
			} else if after != "" && after[0] >= '0' && after[0] <= '9' {
				b.WriteString(own)
			} else {
				b.WriteString("itself")
			}
		}
	}
	if out.add("graph", l.Graph...); len(l.Graph) == 0 {
		out.add("graph", "nothing")
	}
	var routes []string
	for _, r := range l.Routes {
		routes = append(routes, r.Variable+map[bool]string{true: ", which its promise needs", false: ", which no promise needs"}[r.Needed])
	}
	if routes == nil {
		out.add("routes", "none")
	} else {
		out.add("ROUTES", append(routes, "(the AS path or its absence, for each prefix that it announces, is given or watches)")...)
	}
	if l.Communities != nil {
		out.add("communities", fmt.Sprintf("which of %s a route that it gets or reads arrived with", join(l.Communities)))
	}
	if l.Announcements {
		what := "the time, number and batch size of the producer's announcement"
		if l.Communities != nil {
			what += ", and ALL its communities,"
		}
		out.add("signatures", what+" for a route that it gets or reads")
	}
	if l.Checkers != nil {
		out.add("access", "that these check their own routes for it: "+networks(l.Checkers))
	}
	if l.Shared != nil {
		out.add("access", "that another network reads the route "+join(l.Shared))
	}
	return itself(out.String())
}

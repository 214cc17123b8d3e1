package demo

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// String tells the story.
func (r *Result) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "AS%d has four routes to %s, and makes AS%d one promise after another.\n", elector, prefix, consumer)
	for _, asn := range slices.Sorted(maps.Keys(offers)) {
		fmt.Fprintf(&out, "  %d hops: %s\n", offers[asn].Length(), offers[asn])
	}
	for _, f := range faults {
		if f.name == r.Fault {
			fmt.Fprintf(&out, "It keeps each at first. Then it %s.\n", f.story)
		}
	}
	file := ""
	for _, s := range r.Trials {
		fmt.Fprintf(&out, "\n%s.pvr: %s\n", s.Example, s.Promise)
		s.Kept.tell(&out, "kept")
		if s.Broken != nil {
			file = s.Broken.tell(&out, "broken")
		}
	}
	switch {
	case !r.Right:
		out.WriteString("\nThat is not the right outcome.\n")
	case r.Fault == "none":
		out.WriteString("\nEvery promise was kept, and no neighbour found anything. To see each one broken:\n  routeproof pvr demo --fault longer-route\n")
	case file != "":
		fmt.Fprintf(&out, "\nEvery broken promise was caught. To check the evidence yourself:\n  routeproof spider evidence verify %s --keys %s\n", file, filepath.Join(r.out, "keys"))
	default:
		out.WriteString("\nEvery broken promise was caught.\n")
	}
	return out.String()
}

// tell words the first finding that matters, and returns its file.
func (a *Round) tell(out *strings.Builder, label string) (file string) {
	fmt.Fprintf(out, "  %-7s AS%d gets %s", label, consumer, a.Export)
	findings := slices.DeleteFunc(slices.Clone(a.Findings), func(f Finding) bool { return f.Kind.Mismatch() })
	if len(findings) == 0 {
		fmt.Fprintf(out, "; %d neighbours check their disclosures, with %d findings\n", a.Checked, len(a.Findings))
		return ""
	}
	f, proof := findings[0], "an alarm, which proves nothing to others"
	if f.Proven {
		proof = "a third party accepts the evidence"
	}
	fmt.Fprintf(out, "\n          AS%d finds %s; %s\n          %s\n", f.By, f.Kind, proof, f.Text)
	return f.File
}

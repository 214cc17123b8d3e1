package status

import (
	"fmt"
	"strings"
	"text/tabwriter"
)

// ASList joins AS numbers as "AS1<separator>AS2".
func ASList(asns []uint32, separator string) string {
	names := make([]string, len(asns))
	for i, asn := range asns {
		names[i] = fmt.Sprintf("AS%d", asn)
	}
	return strings.Join(names, separator)
}

func (s Share) String() string {
	return fmt.Sprintf("%.0f%% (%.0f%% to %.0f%%)", 100*s.Estimate, 100*s.Low, 100*s.High)
}

// Text is the status as a terminal shows it.
func (s Status) Text() string {
	var out strings.Builder
	for i, r := range s.Routes {
		if i > 0 {
			out.WriteString("\n")
		}
		fmt.Fprintf(&out, "%s  %s  via %s\n  %s\n", r.Prefix, strings.ToUpper(string(r.State)), ASList(r.ASPath, " "), r.Reason)
		if len(r.Suspects) > 0 {
			fmt.Fprintf(&out, "  suspects: %s\n", ASList(r.Suspects, ", "))
		}
		if r.Affected != nil {
			fmt.Fprintf(&out, "  affected: %s\n", r.Affected)
		}
		if r.Advice != "" {
			fmt.Fprintf(&out, "  next: %s\n", r.Advice)
		}
		if len(r.Provers) == 0 {
			continue
		}
		fmt.Fprintf(&out, "  coverage: %.0f%% of packets\n", 100*r.Coverage)
		table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "  PROVER\tFROM\tSTATE\tRATE\tSENT\tVALID\tINVALID\tVOIDED\tSECRETS")
		for _, p := range r.Provers {
			rate := "-"
			if p.RecentProbes > 0 {
				rate = fmt.Sprintf("%.0f%%", 100*p.ResponseRate)
			}
			fmt.Fprintf(table, "  AS%d\tAS%d\t%s\t%s\t%d\t%d\t%d\t%d\t%d\n", p.ASN, p.Predecessor, p.State, rate, p.Sent, p.Valid, p.Invalid, p.Voided, p.Secrets)
		}
		_ = table.Flush() // a Builder cannot fail
	}
	return out.String()
}

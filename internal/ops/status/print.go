package status

import (
	"fmt"
	"net/netip"
	"slices"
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

// PrefixList names n prefixes by one of them.
func PrefixList(one netip.Prefix, n int) string {
	switch {
	case !one.IsValid():
		return fmt.Sprintf("%d prefixes", n)
	case n > 1:
		return fmt.Sprintf("%s and %d more", one, n-1)
	}
	return one.String()
}

func (s Share) String() string {
	return fmt.Sprintf("%.0f%% (%.0f%% to %.0f%%)", 100*s.Estimate, 100*s.Low, 100*s.High)
}

func printFeeds(out *strings.Builder, feeds []Feed) {
	for _, f := range feeds {
		if !f.Up {
			fmt.Fprintf(out, "feed %s  DOWN  %s\n", f.Name, f.Problem)
		} else if f.Type != "kernel" {
			fmt.Fprintf(out, "feed %s  up  %d routes\n", f.Name, f.Routes)
		}
	}
}

// Text is the status as a terminal shows it.
func (s Status) Text() string {
	var out strings.Builder
	printFeeds(&out, s.Feeds)
	for _, in := range s.Interfaces {
		if in.Problem != "" {
			fmt.Fprintf(&out, "interface %s  NOT ATTACHED  %s\n", in.Name, in.Problem)
		}
	}
	for _, p := range s.Portals {
		if p.Warning != "" {
			fmt.Fprintf(&out, "portal AS%d  WARNING  %s: %s\n", p.ASN, p.Warning, p.Problem)
		}
	}
	for _, r := range s.Recorders {
		out.WriteString(r.Brief())
	}
	if len(s.Routes) == 0 {
		fmt.Fprintf(&out, "Nothing is verified: none of the %d known prefixes has a prover on its path.\n", s.Prefixes)
	}
	for _, r := range slices.SortedStableFunc(slices.Values(s.Routes), func(a, b Route) int { return a.State.Rank() - b.State.Rank() }) {
		if out.Len() > 0 {
			out.WriteString("\n")
		}
		fmt.Fprintf(&out, "%s  %s", PrefixList(r.Prefix, r.Prefixes), strings.ToUpper(string(r.State)))
		if r.Promise != nil && r.Promise.State != NoPromise {
			fmt.Fprintf(&out, "  PROMISE %s", strings.ToUpper(string(r.Promise.State)))
		}
		if len(r.ASPath) > 0 {
			fmt.Fprintf(&out, "  via %s", ASList(r.ASPath, " "))
		}
		fmt.Fprintf(&out, "\n  %s\n", r.Reason)
		if r.Warning != "" {
			fmt.Fprintf(&out, "  warning: %s\n", r.Warning)
		}
		if r.Promise != nil {
			fmt.Fprintf(&out, "  promise: %s\n", r.Promise.Reason)
		}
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
		if r.NextHop != "" {
			fmt.Fprintf(&out, "  next hop: %s\n", r.NextHop)
		}
		fmt.Fprintf(&out, "  coverage: %.0f%% of packets\n", 100*r.Coverage)
		if i := slices.IndexFunc(r.Provers, func(p Prover) bool { return !p.Runs }); r.Runs {
			out.WriteString("  runs: on\n")
		} else if i >= 0 {
			fmt.Fprintf(&out, "  runs: off, as the portal of AS%d has not said that its provers follow them\n", r.Provers[i].ASN)
		} else {
			out.WriteString("  runs: off\n")
		}
		if r.Carrier != "" && r.Carrier != "id" {
			fmt.Fprintf(&out, "  carrier: %s\n", r.Carrier)
		}
		table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "  PROVER\tFROM\tSTATE\tRATE\tSENT\tVALID\tINVALID\tVOIDED\tSECRETS")
		for _, p := range r.Provers {
			rate := "-"
			if p.RecentProbes > 0 {
				rate = fmt.Sprintf("%.0f%%", 100*p.ResponseRate)
			}
			from := "any"
			if p.Predecessor != 0 {
				from = fmt.Sprint("AS", p.Predecessor)
			}
			fmt.Fprintf(table, "  AS%d\t%s\t%s\t%s\t%d\t%d\t%d\t%d\t%d\n", p.ASN, from, p.State, rate, p.Sent, p.Valid, p.Invalid, p.Voided, p.Secrets)
		}
		_ = table.Flush() // a Builder cannot fail
	}
	return out.String()
}

package checker

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// The kinds of finding that the recorder adds.
const (
	unbacked    vpref.Kind = "unbacked"    // a route that its producer did not re-announce
	undelivered vpref.Kind = "undelivered" // a breach in a signed route that BGP did not deliver
)

// An Outcome is the result of verifying one commitment.
type Outcome struct {
	Neighbour uint32              `json:"neighbour"`
	Kind      string              `json:"kind"`
	Committed time.Time           `json:"commitment"`
	Prefixes  string              `json:"prefixes"`
	State     status.PromiseState `json:"state"`
	Reason    string              `json:"reason"`
	// Routes counts the prefixes in the proof.
	Routes int   `json:"routes"`
	Bytes  int64 `json:"proof_bytes"`
	// Witnesses are the networks that hold the same commitment.
	Witnesses []uint32 `json:"witnesses"`
	// Reannounced counts the routes that their producers still backed. Unconfirmed lists
	// producers for whose routes that could not be checked.
	Reannounced int      `json:"reannounced"`
	Unconfirmed []uint32 `json:"unconfirmed"`
	// Total counts the findings, and Findings has the first few of each kind.
	Total    int       `json:"total_findings"`
	Findings []Finding `json:"findings"`
}

// A Finding is something wrong. Only a Breach accuses the neighbour.
type Finding struct {
	Kind     string             `json:"kind"`
	Prefix   netip.Prefix       `json:"prefix,omitzero"`
	Text     string             `json:"text"`
	Breach   bool               `json:"breach"`
	Evidence *status.Attachment `json:"evidence,omitempty"`
}

// Text is the outcome as a terminal shows it.
func (o Outcome) Text() string {
	var out strings.Builder
	fmt.Fprintf(&out, "AS%d  %s  %s, %s, committed %s\n", o.Neighbour, strings.ToUpper(string(o.State)), o.Kind, o.Prefixes, status.Stamp(o.Committed))
	if len(o.Findings) == 0 || o.Findings[0].Text != o.Reason {
		fmt.Fprintf(&out, "  %s\n", o.Reason)
	}
	for _, f := range o.Findings {
		if fmt.Fprintf(&out, "  %s: %s\n", f.Kind, f.Text); f.Evidence != nil {
			fmt.Fprintf(&out, "    evidence: %s\n", f.Evidence.Path)
		}
	}
	if more := o.Total - len(o.Findings); more > 0 {
		fmt.Fprintf(&out, "  and %s\n", plural.Count(more, "more finding", "more findings"))
	}
	if len(o.Witnesses) > 0 {
		fmt.Fprintf(&out, "  same commitment at: %s\n", status.ASList(o.Witnesses, ", "))
	} else {
		out.WriteString("  no other neighbour of it confirmed the commitment\n")
	}
	if o.Reannounced > 0 {
		fmt.Fprintf(&out, "  re-announced by their producers: %s\n", plural.Count(o.Reannounced, "route", "routes"))
	}
	if len(o.Unconfirmed) > 0 {
		fmt.Fprintf(&out, "  not confirmed as still offered: routes from %s\n", status.ASList(o.Unconfirmed, ", "))
	}
	return out.String()
}

package recorder

import (
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// The kinds of finding that the recorder adds.
const (
	unbacked    vpref.Kind = "unbacked"    // a route that its producer did not re-announce
	undelivered vpref.Kind = "undelivered" // a breach in a signed route that BGP did not deliver
)

// A Request asks a running recorder to verify a neighbour.
type Request struct {
	Neighbour uint32 `json:"neighbour"`
	// At picks the last commitment up to that time. The zero time picks the latest.
	At       time.Time    `json:"at,omitzero"`
	Prefix   netip.Prefix `json:"prefix,omitzero"`
	Extended bool         `json:"extended"`
}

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

// keep writes a finding's evidence. A breach that goes on keeps its first file.
func (v *verification) keep(ctx context.Context, f vpref.Finding) *status.Attachment {
	if f.Evidence == nil {
		return nil
	}
	v.mu.Lock()
	var open breach
	if a := v.job.peer.audits[v.kind]; a != nil {
		open = a.breaches[f.Prefix]
	}
	v.mu.Unlock()
	if open.kind == f.Kind && open.evidence != nil && !v.asked {
		return open.evidence
	}
	return v.save(v.narrow(ctx, f).Evidence, v.Neighbour, v.Time, f.Prefix)
}

// save returns the file even if the disk refuses it, so that an alert still carries it.
func (r *recorder) save(file *evidence.File, asn uint32, at time.Time, prefix netip.Prefix) *status.Attachment {
	name := fmt.Sprintf("AS%d-%s-%s", asn, at.UTC().Format("20060102T150405Z"), file.Kind)
	if prefix.IsValid() {
		name += "-" + strings.NewReplacer("/", "_", ":", ".").Replace(prefix.String())
	}
	path, _ := filepath.Abs(r.config().path(evidenceDir, name+".json")) // it fails only without a working directory
	data := file.Marshal()
	err := statedir.Mkdir(filepath.Dir(path))
	if err == nil {
		err = statedir.WriteFile(path, data)
	}
	if err != nil {
		r.log.Error("store evidence; check the disk under state_dir, and verify that time again", "error", err.Error())
	}
	if len(data) > status.MaxAttachment {
		data = nil
	}
	return &status.Attachment{Path: path, Content: data}
}

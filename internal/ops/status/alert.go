package status

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// A Notice is why an Alert is sent.
type Notice string

// The notices.
const (
	Firing    Notice = "firing"
	Resolved  Notice = "resolved"
	Test      Notice = "test"
	Heartbeat Notice = "heartbeat"
)

// An AlertKind is what an Alert is about.
type AlertKind string

// The kinds. All but the first four say that the verifier is blind.
const (
	RouteFault        AlertKind = "route_fault"        // traffic is lost, or leaves its advertised path
	PacketLoss        AlertKind = "packet_loss"        // a link loses some packets of each flow
	ProverUnreachable AlertKind = "prover_unreachable" // a dead site, or a blocked path
	RouteDegraded     AlertKind = "route_degraded"     // less is confirmed than on the same path before
	ProverFault       AlertKind = "prover_silent"      // a prover does not answer
	FeedDown          AlertKind = "feed_down"
	NotVerifying      AlertKind = "not_verifying" // no secrets, only voided probes, or no path for a watched prefix
	NotAttached       AlertKind = "not_attached"  // an interface lacks its program
	NoProbes          AlertKind = "no_probes"
)

// The kinds that a recorder raises. Only the first two accuse anybody.
const (
	PromiseBroken    AlertKind = "promise_broken"    // there is evidence
	RouteUnbacked    AlertKind = "route_unbacked"    // a route's producer no longer stands behind it
	PromiseUnchecked AlertKind = "promise_unchecked" // a neighbour's promise cannot be checked
	NotProving       AlertKind = "not_proving"       // our own commitments leave a neighbour out
	RecorderDown     AlertKind = "recorder_down"     // a neighbour's, or the verifier's own
	MissingAck       AlertKind = "missing_ack"
	ClockSkew        AlertKind = "clock_skew"
	RouteMismatch    AlertKind = "route_mismatch" // signed messages and BGP disagree
	LogDamaged       AlertKind = "log_damaged"
)

// RecorderKinds lists them.
var RecorderKinds = []AlertKind{PromiseBroken, RouteUnbacked, PromiseUnchecked, NotProving, RecorderDown, MissingAck, ClockSkew, RouteMismatch, LogDamaged}

// measurement goes with a signed announcement, which could be taken to prove more than it does.
const measurement = "The signature proves only that the path was advertised. The probe counts are this verifier's own measurement, not proof for a third party."

// An Alert is the event that outputs receive.
type Alert struct {
	Version  int       `json:"version"`
	ID       string    `json:"id"`
	Status   Notice    `json:"status"`
	Kind     AlertKind `json:"kind"`
	Severity string    `json:"severity"`
	Router   string    `json:"router"`
	StartsAt time.Time `json:"starts_at"`
	EndsAt   time.Time `json:"ends_at,omitzero"`
	// Flapping is set on an alert that came back soon after it had cleared.
	Flapping bool   `json:"flapping,omitempty"`
	Summary  string `json:"summary"`
	Reason   string `json:"reason,omitempty"`
	Advice   string `json:"advice,omitempty"`

	// The rest is about routes. Where several share the alert, all but Prefixes
	// and Examples is that of the worst.
	Fault        Fault          `json:"fault,omitempty"`
	Prefix       netip.Prefix   `json:"prefix,omitzero"`
	Prefixes     int            `json:"prefixes,omitempty"`
	Examples     []netip.Prefix `json:"examples,omitempty"`
	ASPath       []uint32       `json:"as_path,omitempty"`
	Suspects     []uint32       `json:"suspects,omitempty"`
	Affected     *Share         `json:"affected,omitempty"`
	Confined     string         `json:"confined_to,omitempty"`
	Provers      []Prover       `json:"provers,omitempty"`
	CoverTraffic bool           `json:"cover_traffic,omitempty"`
	// Promise is what a recorder knows of the route, with the neighbour's signed announcement.
	Promise *Promise `json:"promise,omitempty"`

	// Neighbour is the network that a recorder's alert is about.
	Neighbour uint32 `json:"neighbour,omitempty"`
	// Evidence proves a broken promise to anybody.
	Evidence *Attachment `json:"evidence,omitempty"`
}

// Title is the alert in one line.
func (a Alert) Title() string {
	return fmt.Sprintf("[%s] %s: %s", strings.ToUpper(string(a.Status)), a.Router, a.Summary)
}

// Attachment returns the file that goes with the alert, if it is small enough to have come along.
func (a Alert) Attachment() *Attachment {
	file := a.Evidence
	if a.Promise != nil && a.Promise.Announcement != nil {
		file = a.Promise.Announcement.File
	}
	if file == nil || file.Content == nil || a.Status != Firing {
		return nil
	}
	return file
}

// Details are the rest, as labels and texts.
func (a Alert) Details() (rows [][2]string) {
	add := func(label, text string) {
		if text != "" {
			rows = append(rows, [2]string{label, text})
		}
	}
	if a.Prefixes > 0 {
		add("prefix", PrefixList(a.Prefix, a.Prefixes))
	}
	add("as_path", ASList(a.ASPath, " "))
	add("suspects", ASList(a.Suspects, " "))
	if a.Status == Resolved {
		add("lasted", a.EndsAt.Sub(a.StartsAt).Round(time.Second).String())
		add("reason", a.Reason)
		return rows
	}
	add("reason", a.Reason)
	if a.Affected != nil {
		add("affected", a.Affected.String())
	}
	var counts []string
	for _, p := range a.Provers {
		counts = append(counts, fmt.Sprintf("AS%d: %d sent, %d valid, %d invalid", p.ASN, p.Sent, p.Valid, p.Invalid))
	}
	add("probes", strings.Join(counts, "; "))
	if p := a.Promise; p != nil {
		add("promise", p.String())
		if p.Announcement != nil {
			add("signed", p.Announcement.String()+". "+measurement)
		}
	}
	if a.Evidence != nil {
		add("evidence", a.Evidence.Path)
	}
	if a.Flapping {
		add("flapping", "it came back soon after clearing, so the recovery will wait until it has lasted")
	}
	add("next", a.Advice)
	return rows
}

// Text is the details as lines.
func (a Alert) Text() string {
	var out strings.Builder
	for _, row := range a.Details() {
		fmt.Fprintf(&out, "%-9s %s\n", row[0]+":", row[1])
	}
	return out.String()
}

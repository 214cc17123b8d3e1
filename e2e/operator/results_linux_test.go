package operator

import (
	"fmt"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/e2e/internal/multihomed"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// A result is what a status should show.
type result struct {
	name  string
	holds func(status.Status) bool
}

func (a result) and(b result) result {
	return result{a.name + ", and " + b.name, func(s status.Status) bool { return a.holds(s) && b.holds(s) }}
}

func (a result) or(b result) result {
	return result{a.name + ", or " + b.name, func(s status.Status) bool { return a.holds(s) || b.holds(s) }}
}

func someRoute(name string, is func(status.Route) bool) result {
	return result{name, func(s status.Status) bool { return slices.ContainsFunc(routes(s), is) }}
}

var (
	onPrimary = verified(multihomed.UpstreamAS, multihomed.TransitAS, multihomed.SiteAS)
	onBackup  = verified(multihomed.BackupAS, multihomed.SiteAS)
	// unverified is a verifier that is blind, and says so and why.
	unverified = someRoute("unverified with a reason", func(r status.Route) bool { return r.State == status.Unverified && r.Reason != "" }).and(notOK)
	notOK      = result{"no route ok", func(s status.Status) bool {
		return !slices.ContainsFunc(routes(s), func(r status.Route) bool { return r.State == status.OK })
	}}
)

// verified is a route that is ok on a path, where each prover vouches for the AS before it.
// The response rates must be healthy too, or the verdict may only be slow to change.
func verified(path ...uint32) result {
	return someRoute(fmt.Sprint("ok via ", path), func(r status.Route) bool {
		from := append([]uint32{multihomed.OwnAS}, path...)
		return r.State == status.OK && slices.Equal(slices.Compact(slices.Clone(r.ASPath)), path) && len(r.Provers) > 0 &&
			!slices.ContainsFunc(r.Provers, func(p status.Prover) bool {
				return p.Predecessor != from[max(0, slices.Index(path, p.ASN))] || p.ResponseRate < p.ExpectedRate
			})
	})
}

// accused is a faulty route through a provider, and an alert, which both suspect the culprit.
func accused(provider, culprit uint32) result {
	return someRoute(fmt.Sprintf("AS%d suspected", culprit), func(r status.Route) bool {
		return blames(r) && r.ASPath[0] == provider && slices.Contains(r.Suspects, culprit)
	}).and(alerted(routeFault, "critical", func(a status.Alert) bool { return slices.Contains(a.Suspects, culprit) }))
}

func alerted(kind status.AlertKind, severity string, is func(status.Alert) bool) result {
	return result{fmt.Sprintf("a %s %s", severity, kind), func(s status.Status) bool {
		return slices.ContainsFunc(s.Alerts, func(a status.Alert) bool { return a.Kind == kind && a.Severity == severity && is(a) })
	}}
}

// proverDown is a faulty route and an alert, which both suspect nobody.
func proverDown(fault status.Fault, kind status.AlertKind, severity string) result {
	return someRoute("the fault "+string(fault), func(r status.Route) bool { return r.State == status.Faulty && r.Fault == fault && len(r.Suspects) == 0 }).
		and(alerted(kind, severity, func(a status.Alert) bool { return len(a.Suspects) == 0 }))
}

var (
	silent      = proverDown("silent_prover", proverSilent, "warning")
	unreachable = proverDown("unreachable_prover", proverUnreachable, "critical")
)

// faultSaying is a route_fault with a text in it.
func faultSaying(text string) result {
	r := alerted(routeFault, "critical", func(a status.Alert) bool {
		return strings.Contains(strings.ReplaceAll(a.Title()+a.Text(), "-", " "), text)
	})
	return result{fmt.Sprintf("%s that says %q", r.name, text), r.holds}
}

func resolved(kind status.AlertKind) result {
	return result{"the end of " + string(kind), func(s status.Status) bool {
		return slices.ContainsFunc(s.AlertHistory, func(a status.Alert) bool { return a.Kind == kind && a.Status == status.Resolved })
	}}
}

// voided is a count that has grown since the last look.
func (l *lab) voided(cause string) result {
	before := l.last.Voided[cause]
	return result{"probes voided as " + cause, func(s status.Status) bool { return s.Voided[cause] > before }}
}

// Package condition reads from a verifier's status what an operator must be told,
// one condition for each cause. Package alert decides when, and tells them.
package condition

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// Every is how often a verifier reads its status.
const Every = 250 * time.Millisecond

// startGrace is how long after a feed comes up a route may be missing only because
// it has not yet been delivered.
const startGrace = 2 * time.Minute

// degraded begins the key of the routes through one neighbour that have a warning.
const degraded = "degraded by "

// List says what is wrong in a status, one for each cause.
func List(s *status.Status, cfg *alert.Config, now time.Time) (all []alert.Condition) {
	for _, f := range s.Feeds {
		if !f.Up {
			all = append(all, alert.Condition{Key: "feed " + f.Name, Hold: cfg.FeedHold.Duration, Alert: status.Alert{
				Kind: status.FeedDown, Severity: "warning", Summary: fmt.Sprintf("the feed %s is down", f.Name), Reason: f.Problem,
				Advice: "Routes from this feed are not verified until it is back.",
			}})
		}
	}
	feedDown := len(all) > 0
	all = append(all, portalConditions(s, cfg, now)...)
	for _, in := range s.Interfaces {
		if in.Problem != "" {
			all = append(all, alert.Condition{Key: fmt.Sprint("interface ", in.Name, " ", in.Traffic), Hold: cfg.BlindAfter.Duration, Alert: status.Alert{
				Kind: status.NotAttached, Severity: "warning", Summary: "no program is attached to " + in.Name, Reason: in.Problem,
				Advice: "Traffic there is forwarded, but not verified.",
			}})
		}
	}

	causes, order := map[string][]*status.Route{}, []string{}
	note := func(key string, r *status.Route) {
		if causes[key] == nil {
			order = append(order, key)
		}
		causes[key] = append(causes[key], r)
	}
	probing := false
	for i := range s.Routes {
		r := &s.Routes[i]
		if r.Carrier == "none" && r.Scope == status.Segment {
			continue // a feed's IPv6 routes, which nobody has asked to verify
		}
		probing = probing || r.State != status.Idle
		// A feed that is down has an alert of its own, which explains routes without a path.
		if key := causeOf(r); key != "" && (!feedDown || len(r.Provers) > 0) {
			note(key, r)
		}
		if r.Warning != "" && !r.State.Alerting() {
			note(degraded+status.ASList(r.ASPath[:min(1, len(r.ASPath))], " "), r)
		}
	}
	for _, key := range order {
		all = append(all, describe(key, causes[key], cfg, now))
	}
	if !probing && !feedDown {
		all = append(all, alert.Condition{Key: "no probes", Hold: cfg.BlindAfter.Duration, Alert: status.Alert{
			Kind: status.NoProbes, Severity: "warning", Summary: "nothing is being verified",
			Reason: fmt.Sprintf("no route has traffic to probe; %d of %d known prefixes have a prover on their path", s.VerifiedPrefixes, s.Prefixes),
			Advice: "Check that interfaces names where outgoing traffic arrives, and that a [[prover]] is on the paths in use.",
		}})
	}
	return all
}

// portalConditions warns of supplies that will run out. A portal's restart is over within the hold time.
func portalConditions(s *status.Status, cfg *alert.Config, now time.Time) (all []alert.Condition) {
	for _, p := range s.Portals {
		if p.Warning != "" {
			all = append(all, alert.Condition{
				Key: fmt.Sprint("portal AS", p.ASN), Hold: cfg.BlindAfter.Duration, Silenced: cfg.Silenced(now, nil, []uint32{p.ASN}),
				Alert: status.Alert{
					Kind: status.SecretsLow, Severity: "warning", Summary: p.Warning, Reason: p.Problem,
					Advice: fmt.Sprintf("Verification goes on until then. After that, the verifier is blind at AS%d.", p.ASN),
				},
			})
		}
	}
	return all
}

// blindProver returns the prover that keeps a route unverified, or nil.
func blindProver(r *status.Route) *status.Prover {
	if i := slices.IndexFunc(r.Provers, func(p status.Prover) bool { return p.State == status.Unverified }); i >= 0 {
		return &r.Provers[i]
	}
	return nil
}

// causeOf is equal for routes that are in trouble for the same reason.
func causeOf(r *status.Route) string {
	switch {
	case r.Fault == status.LosesPackets:
		return "loss between " + status.ASList(r.Suspects, " ")
	case r.Fault == status.UnreachableProver:
		return fmt.Sprint("unreachable AS", r.Prover)
	case len(r.Suspects) > 0:
		return "between " + status.ASList(r.Suspects, " ")
	case r.State.Alerting():
		return fmt.Sprint("silent AS", r.Prover)
	case r.State != status.Unverified:
		return ""
	case blindProver(r) != nil:
		return fmt.Sprint("blind AS", blindProver(r).ASN)
	}
	return "no path"
}

func silenced(r *status.Route, cfg *alert.Config, now time.Time) bool {
	asns := append(slices.Clone(r.Suspects), r.Prover)
	if p := blindProver(r); p != nil {
		asns = append(asns, p.ASN)
	}
	return cfg.Silenced(now, r.Examples, asns)
}

// describe makes one condition of the routes with a cause, leaving out silenced ones.
func describe(key string, routes []*status.Route, cfg *alert.Config, now time.Time) alert.Condition {
	c := alert.Condition{Key: key, Hold: cfg.GroupWait.Duration}
	if loud := slices.DeleteFunc(slices.Clone(routes), func(r *status.Route) bool { return silenced(r, cfg, now) }); len(loud) > 0 {
		routes = loud
	} else {
		c.Silenced = true
	}
	share := func(r *status.Route) float64 { return cmp.Or(r.Affected, &status.Share{}).Estimate }
	slices.SortStableFunc(routes, func(a, b *status.Route) int { return cmp.Compare(share(b), share(a)) })
	worst, warns := routes[0], strings.HasPrefix(key, degraded)
	a := status.Alert{
		Severity: "warning", Reason: worst.Reason, Advice: worst.Advice, Fault: worst.Fault, Prefix: worst.Prefix, ASPath: worst.ASPath,
		Suspects: worst.Suspects, Affected: worst.Affected, Confined: worst.Confined, Provers: worst.Provers, CoverTraffic: worst.CoverTraffic,
	}
	if p := worst.Promise; len(a.Suspects) > 0 && p != nil && (p.State != status.NoPromise || p.Announcement != nil) {
		a.Promise = p
	}
	for _, r := range routes {
		a.Prefixes += r.Prefixes
		a.Examples = append(a.Examples, r.Examples[:min(len(r.Examples), 16-len(a.Examples))]...)
		if r.State.Alerting() || warns {
			c.Subjects = append(c.Subjects, r.ID)
		}
	}
	prefixes := status.PrefixList(a.Prefix, a.Prefixes)
	switch {
	case warns:
		a.Kind, a.Summary, a.Reason = status.RouteDegraded, "less of the traffic to "+prefixes+" is confirmed than should be", worst.Warning
		a.Advice = "Nobody is suspected, but a diversion could hide here. If probes are voided, mend the cause that the reason names. Otherwise this is light loss or a small diversion, so ask the networks on the path if it recurs."
	case a.Fault == status.LosesPackets:
		a.Kind, a.Summary = status.PacketLoss, fmt.Sprintf("about %.0f%% of packets to %s are lost %s", 100*a.Affected.Estimate, prefixes, between(a.Suspects))
	case len(a.Suspects) > 0:
		what := map[status.Fault]string{status.Loss: "is lost or diverted", status.Intermittent: "meets an intermittent fault", status.Doomed: "is damaged or made to expire"}[a.Fault]
		a.Kind, a.Severity = status.RouteFault, "critical"
		if a.Summary = fmt.Sprintf("traffic to %s %s %s", prefixes, cmp.Or(what, "leaves its advertised path"), between(a.Suspects)); a.Confined != "" {
			a.Summary += ", for " + a.Confined
		}
	case a.Fault == status.UnreachableProver:
		a.Kind, a.Severity = status.ProverUnreachable, "critical"
		a.Summary = fmt.Sprintf("the prover in AS%d and its portal are unreachable: a dead site, or a blocked path", worst.Prover)
	case worst.State.Alerting():
		a.Kind, a.Summary = status.ProverFault, fmt.Sprintf("the prover in AS%d is silent", worst.Prover)
	default:
		a.Kind, a.Summary, c.Hold = status.NotVerifying, prefixes+" cannot be verified", cfg.BlindAfter.Duration
		a.Advice = "The verifier is blind here, so a fault would go unseen. The reason says what it lacks."
	}
	c.Alert = a
	return c
}

func between(suspects []uint32) string {
	return fmt.Sprintf("between AS%d and AS%d", suspects[0], suspects[len(suspects)-1])
}

// Fates says what became of routes that an alert was about.
func Fates(s *status.Status, now time.Time) func(id string) alert.Fate {
	fates := make(map[string]alert.Fate, len(s.Routes))
	for _, r := range s.Routes {
		if fates[r.ID] = alert.Undecided; r.State == status.OK {
			fates[r.ID] = alert.Healthy
		} else if r.Fault == status.LosesPackets {
			fates[r.ID] = alert.Eased
		}
	}
	complete := s.Backlog == 0 && !slices.ContainsFunc(s.Feeds, func(f status.Feed) bool { return !f.Up || f.Type != "kernel" && now.Sub(f.Since) < startGrace })
	return func(id string) alert.Fate {
		if fate, exists := fates[id]; exists || !complete {
			return fate
		}
		return alert.Gone
	}
}

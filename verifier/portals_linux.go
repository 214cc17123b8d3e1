package verifier

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// How long before the secrets run out a problem becomes a warning. Importing takes a person, who may be asleep.
const (
	warnOnline  = 2 * time.Hour
	warnOffline = 12 * time.Hour
)

func (e *engine) portalReports(now time.Time) []status.Portal {
	all := []status.Portal{}
	for _, asn := range slices.Sorted(maps.Keys(e.cfg.portals)) {
		all = append(all, e.provers[asn].report(now))
	}
	return all
}

func (p *peer) report(now time.Time) status.Portal {
	client := p.client.Load()
	r := status.Portal{ASN: p.asn, Offline: client.Offline(), CertificateExpires: client.Expires()}
	lead := warnOnline
	if r.Offline {
		lead = warnOffline
	}
	var shortest time.Duration
	for _, s := range p.supplies() {
		problem := cmp.Or(s.diskProblem.Load(), s.fetchProblem.Load())
		if s.queued.Load() == 0 {
			continue
		}
		if problem != nil && r.Warning == "" {
			r.Problem = *problem
		}
		// A link that never had secrets is blind already, which has an alert of its own.
		if !s.stocked.Load() {
			continue
		}
		left := s.Lasts(s.hourly.Load(), p.wallTime(now))
		if s.diskProblem.Load() != nil {
			left = 0 // only the few that are reserved can be used
		}
		until := now.Add(left).UTC().Truncate(time.Second)
		if r.SecretsUntil.IsZero() || until.Before(r.SecretsUntil) {
			r.SecretsUntil = until
		}
		if problem != nil && left < lead && (r.Warning == "" || left < shortest) {
			shortest, r.Problem = left, *problem
			if r.Warning = fmt.Sprintf("the secrets for AS%d run out at about %s", p.asn, until.Format("2006-01-02 15:04 UTC")); left == 0 {
				r.Warning = fmt.Sprintf("the secrets for AS%d have run out", p.asn)
			}
		}
	}
	if problem := p.renewProblem.Load(); problem != nil && r.Warning == "" {
		if r.Problem = *problem; r.CertificateExpires.Sub(now) < portal.WarnBefore {
			r.Warning = fmt.Sprintf("our certificate for AS%d expires on %s", p.asn, r.CertificateExpires.Format(time.DateOnly))
		}
	}
	return r
}

func collectPortals(m monitor.Scrape, portals []status.Portal) {
	for _, p := range portals {
		asn := fmt.Sprint(p.ASN)
		m.Flag("portal_warning", "Whether a prover's secrets or our certificate will soon run out.", p.Warning != "", "prover", asn)
		if !p.SecretsUntil.IsZero() {
			m.Gauge("secrets_last_until_timestamp_seconds", "When a prover's secrets run out, unless more arrive.", float64(p.SecretsUntil.Unix()), "prover", asn)
		}
		if !p.CertificateExpires.IsZero() {
			m.Gauge("certificate_expiry_timestamp_seconds", "When our certificate for a prover's portal expires.", float64(p.CertificateExpires.Unix()), "prover", asn)
		}
	}
}

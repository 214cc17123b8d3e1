package grants

import (
	"cmp"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// How long before the secrets run out a problem becomes a warning. Importing takes a person, who may be asleep.
const (
	warnOnline  = 2 * time.Hour
	warnOffline = 12 * time.Hour
)

// Report says how long the secrets last, and warns if they will soon run out.
func (i *Issuer) Report(now time.Time) status.Portal {
	client := i.way.Load()
	r := status.Portal{ASN: i.ASN, Offline: client.Offline(), CertificateExpires: client.Expires()}
	lead := warnOnline
	if r.Offline {
		lead = warnOffline
	}
	var shortest time.Duration
	for _, s := range i.Supplies() {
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
		left := s.Lasts(s.hourly.Load(), i.wallTime(now))
		if s.diskProblem.Load() != nil {
			left = 0 // only the few that are reserved can be used
		}
		until := now.Add(left).UTC().Truncate(time.Second)
		if r.SecretsUntil.IsZero() || until.Before(r.SecretsUntil) {
			r.SecretsUntil = until
		}
		if problem != nil && left < lead && (r.Warning == "" || left < shortest) {
			shortest, r.Problem = left, *problem
			if r.Warning = fmt.Sprintf("the secrets for AS%d run out at about %s", i.ASN, until.Format("2006-01-02 15:04 UTC")); left == 0 {
				r.Warning = fmt.Sprintf("the secrets for AS%d have run out", i.ASN)
			}
		}
	}
	if problem := i.renewProblem.Load(); problem != nil && r.Warning == "" {
		if r.Problem = *problem; r.CertificateExpires.Sub(now) < portal.WarnBefore {
			r.Warning = fmt.Sprintf("our certificate for AS%d expires on %s", i.ASN, r.CertificateExpires.Format(time.DateOnly))
		}
	}
	return r
}

package verifier

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/status"
)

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

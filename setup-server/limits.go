package setupserver

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	defaultQuota, maxQuota     = 20_000_000, 1 << 30
	minRateLimit, maxRateLimit = 2, 100_000
	maxReturnPrefixes          = 256
	// burstSeconds is how much of its rate limit a client may spend at once.
	burstSeconds = 4
	// strangerRate is the requests a second of one source that shows no account.
	strangerRate = 20

	// The largest bodies: of an account's request, and of a stranger's or a form.
	maxRequest, maxSmallRequest = 256 << 10, 16 << 10
	requestTimeout              = 20 * time.Second
)

var gateLimits = httpd.GateLimits{Strangers: 1024, StrangerBytes: 32 << 10, Grace: 2 * time.Second, PerMember: 32}

func defaultLimits(role string) portal.Limits {
	switch role {
	case config.Verifier:
		return portal.Limits{Quota: defaultQuota, RateLimit: 50}
	case config.Prover:
		return portal.Limits{RateLimit: 500} // it calls again after each new grant
	}
	return portal.Limits{RateLimit: 50}
}

// applyLimits changes an account's limits to those of change that are not zero.
func applyLimits(a *portal.Account, change portal.Limits) error {
	if len(change.ReturnPrefixes) > 0 {
		a.ReturnPrefixes = change.ReturnPrefixes
	}
	a.Quota, a.RateLimit = cmp.Or(change.Quota, a.Quota), cmp.Or(change.RateLimit, a.RateLimit)
	switch verifier := a.Role == config.Verifier; {
	case !verifier && (len(a.ReturnPrefixes) > 0 || a.Quota != 0):
		return errors.New("only a verifier has return prefixes and a quota; leave them out")
	case verifier && len(a.ReturnPrefixes) == 0:
		return errors.New("a verifier needs a return prefix; give the addresses of its own that replies may go to, as in --return-prefix 192.0.2.0/24")
	case len(a.ReturnPrefixes) > maxReturnPrefixes:
		return fmt.Errorf("there are %d return prefixes; the limit is %d", len(a.ReturnPrefixes), maxReturnPrefixes)
	case verifier && (a.Quota < 1 || a.Quota > maxQuota):
		return fmt.Errorf("the quota is %d; give 1 to %d secrets", a.Quota, maxQuota)
	case a.RateLimit < minRateLimit || a.RateLimit > maxRateLimit:
		return fmt.Errorf("the rate limit is %d; give %d to %d requests a second", a.RateLimit, minRateLimit, maxRateLimit)
	}
	return nil
}

package harness

import (
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func (l *Lab) CLIStatus() (s status.Status) {
	l.T.Helper()
	Check(l.T, json.Unmarshal([]byte(l.Run("lab status --json")), &s))
	return s
}

func (l *Lab) Await(limit time.Duration, what string, done func(status.Route) bool) status.Route {
	l.T.Helper()
	route, err := l.Lab.Await(l.T.Context(), limit, what, done)
	Check(l.T, err)
	return route
}

func (l *Lab) AwaitOK() status.Route {
	l.T.Helper()
	return l.Await(FaultWithin, "ok", func(r status.Route) bool { return r.State == status.OK })
}

// AwaitFault checks the first alerting verdict: that is the one which pages.
func (l *Lab) AwaitFault(fault status.Fault, suspects ...uint32) status.Route {
	l.T.Helper()
	r := l.Await(FaultWithin, "an alert", func(r status.Route) bool { return r.State.Alerting() })
	if r.Fault != fault || !slices.Equal(r.Suspects, suspects) {
		l.T.Fatalf("got %s %v (%s); want %s %v", r.Fault, r.Suspects, r.Reason, fault, suspects)
	}
	return r
}

// AwaitProbes waits until every prover has settled n probes.
func (l *Lab) AwaitProbes(n uint64) status.Route {
	l.T.Helper()
	return l.Await(time.Minute, "enough probes", func(r status.Route) bool {
		return !slices.ContainsFunc(r.Provers, func(p status.Prover) bool { return p.Sent < n })
	})
}

// WantAnswered waits for n probes a prover, and wants 99% of them valid.
func (l *Lab) WantAnswered(n uint64) {
	l.T.Helper()
	r := l.AwaitProbes(n)
	for _, p := range r.Provers {
		if p.State != status.OK || p.Invalid > 0 || 100*p.Valid < 99*p.Sent {
			l.T.Errorf("%+v", p)
		}
	}
	if r.State != status.OK || len(r.Provers) != 3 {
		l.T.Errorf("%s with %d provers: %s", r.State, len(r.Provers), r.Reason)
	}
}

func (l *Lab) WantNoAlert() {
	l.T.Helper()
	if strings.Contains(l.Log("v", "verifier"), "msg=alert") {
		l.T.Error("the verifier alerted")
	}
}

func (l *Lab) AwaitLog(text string) {
	l.T.Helper()
	Eventually(l.T, text+" in the verifier's log", func() bool { return strings.Contains(l.Log("v", "verifier"), text) })
}

func (l *Lab) AwaitStatus(what string, done func(status.Status) bool) (s status.Status) {
	l.T.Helper()
	Eventually(l.T, what, func() bool {
		s = Must(l.Status(l.T.Context()))
		return done(s)
	})
	return s
}

func (l *Lab) ProverMetric(node, name string) float64 {
	return Must(l.Metrics(l.T.Context(), node, lab.ProverMetrics))["routeproof_prover_"+name]
}

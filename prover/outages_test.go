package prover

import (
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestRecentOutagesAreToldAgainAfterAFailure(t *testing.T) {
	var o outages
	o.add(portal.Overload, 0, time.Second)
	o.take(time.Second)
	o.add(portal.Starting, 20*time.Second, 21*time.Second)
	o.take(21 * time.Second)
	if report := o.take(22 * time.Second); report != nil {
		t.Errorf("told twice without a failure: %+v", report)
	}
	o.restore()
	want := []portal.Outage{{FromMSAgo: 3000, ToMSAgo: 2000, Cause: portal.Starting}}
	if report := o.take(23 * time.Second); !slices.Equal(report, want) {
		t.Errorf("after a failure: %+v", report)
	}
}

// Package ops tests what an operator watches: doctor, alerts, metrics and the status page.
package ops

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// Package load tests the daemons under load. Most of its tests need the CPUs to themselves.
package load

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

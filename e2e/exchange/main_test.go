// Package exchange tests SIXPACK between real routers.
package exchange

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

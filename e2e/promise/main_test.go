// Package promise tests the recorders of SPIDeR and PVR beside real routers.
package promise

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

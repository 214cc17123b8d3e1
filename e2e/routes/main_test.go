// Package routes tests how a verifier learns routes, from files and from real routers.
package routes

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

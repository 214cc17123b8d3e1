// Package cli tests commands that need no lab, and what the package installs.
package cli

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

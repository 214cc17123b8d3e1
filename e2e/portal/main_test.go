// Package portal tests the portal, from its first set-up to its web pages.
package portal

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

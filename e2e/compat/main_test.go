// Package compat tests that today's binary opens all that each release has stored, works
// beside the release's daemons, and serves its metrics. The folder names checks the rest
// of what a release promised.
package compat

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/testbed/testenv/pgtest"
)

func TestMain(m *testing.M) {
	defer pgtest.Stop()
	harness.Main(m)
}

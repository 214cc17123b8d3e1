// Package operator tests the verdicts on a network that is built like an operator's.
// Ordinary events must get no honest network blamed, and must hide no detour.
package operator

import (
	"flag"
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) {
	// A scenario mostly waits for timers, and this many leave two CPUs some room. The command line can still set it.
	_ = flag.Set("test.parallel", "14") // package testing defines it
	harness.Main(m)
}

// Package docs holds the manual to the product: its snippets must load in the
// programs that they are written for, and its commands and links must exist.
package docs

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

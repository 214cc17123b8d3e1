// Package dataplane tests verifiers, provers and their programs in the lab, under faults and attacks.
package dataplane

import (
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

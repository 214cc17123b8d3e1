package setupserver

import "github.com/routeproof/routeproof/internal/ops/doctor"

// Needs says what "routeproof doctor" should check.
func (c *Config) Needs() doctor.Needs { return doctor.Needs{Monitor: c.metricsListen} }

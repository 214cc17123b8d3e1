package alert

import (
	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// Collect reports the alerts and the outputs. Each of kinds has a series even while it is quiet.
func (m *Manager) Collect(s monitor.Scrape, kinds []status.AlertKind) {
	active, _ := m.Alerts()
	firing := map[status.AlertKind]float64{}
	for _, kind := range kinds {
		firing[kind] = 0
	}
	for _, a := range active {
		firing[a.Kind]++
	}
	for kind, n := range firing {
		s.Gauge("alerts", "Alerts that fire now, by kind.", n, "kind", string(kind))
	}
	for name, c := range m.Counts() {
		s.Gauge("notices_queued", "Notices that wait for an output.", float64(c.Queued), "output", name)
		for result, n := range map[string]uint64{"delivered": c.Delivered, "failed": c.Failed, "dropped": c.Dropped} {
			s.Counter("notices", "Attempts to deliver a notice, by output and result.", n, "output", name, "result", result)
		}
	}
}

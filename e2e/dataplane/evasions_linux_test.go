package dataplane

import (
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const alertWithin = 2 * time.Minute

// A move is a fault under way in a lab that has a route for each carrier.
type move struct {
	*Lab
	targets []lab.Target
	// The bytes that dst had received from x and from p when it began.
	detoured, direct uint64
}

// startMove waits until every route is ok, and then sets the fault.
func startMove(t *testing.T, fault string, s lab.Settings) *move {
	s.Traffic, s.EveryCarrier, s.Frugal, s.ProbeRate = true, true, true, 15
	m := &move{Lab: StartLab(t, 1, s), targets: s.Targets()}
	m.awaitEach("ok", func(_ status.Status, r status.Route) bool { return isOK(r) })
	m.Run("lab fault " + fault)
	m.detoured, m.direct = m.bytesFrom("x"), m.bytesFrom("p")
	return m
}

func (m *move) bytesFrom(node string) (n uint64) {
	Check(m.T, m.OnLink("dst", node, func(link netlink.Link) error { n = link.Attrs().Statistics.RxBytes; return nil }))
	return n
}

// wantDiverted checks that at least a share of the bytes have reached dst through x.
func (m *move) wantDiverted(least float64) {
	m.T.Helper()
	detoured, direct := float64(m.bytesFrom("x")-m.detoured), float64(m.bytesFrom("p")-m.direct)
	m.T.Logf("%.0f%% of the bytes went through x", 100*detoured/(detoured+direct))
	if detoured <= least*(detoured+direct) {
		m.T.Errorf("want over %.0f%%", 100*least)
	}
}

func (m *move) only(keep func(lab.Target) bool) {
	m.targets = slices.DeleteFunc(m.targets, func(t lab.Target) bool { return !keep(t) })
}

// awaitEach waits until done has accepted each route once. Meanwhile no route or alert may blame others and not e.
func (m *move) awaitEach(what string, done func(status.Status, status.Route) bool) {
	m.T.Helper()
	waiting, began := slices.Clone(m.targets), time.Now()
	for ; len(waiting) > 0; time.Sleep(200 * time.Millisecond) {
		s := Must(m.Status(m.T.Context()))
		m.wantNobodyFramed(s)
		waiting = slices.DeleteFunc(waiting, func(t lab.Target) bool {
			switch r := routeTo(s, t.Prefix.String()); {
			case done(s, r):
				m.T.Logf("%s by %s, after %.0f s: %s %s %v", t.Prefix, t.Carrier, time.Since(began).Seconds(), r.State, r.Fault, r.Suspects)
			case time.Since(began) > alertWithin:
				m.T.Errorf("%s by %s: gave up waiting for %s: %+v", t.Prefix, t.Carrier, what, r)
			default:
				return false
			}
			return true
		})
	}
}

func (m *move) wantNobodyFramed(s status.Status) {
	m.T.Helper()
	for _, r := range s.Routes {
		if len(r.Suspects) > 0 && !slices.Contains(r.Suspects, ASE) {
			m.T.Fatalf("%s by %s: %v are blamed for %s: %s", r.Prefix, r.Carrier, r.Suspects, r.Fault, r.Reason)
		}
	}
}

func fires(s status.Status, kind status.AlertKind) bool {
	return slices.ContainsFunc(s.Alerts, func(a status.Alert) bool { return a.Kind == kind })
}

// paged accepts a route whose fault is laid at e's door, with the critical alert. Routes with the same suspects share one.
func paged(s status.Status, r status.Route) bool {
	return r.State == status.Faulty && r.Fault != status.LosesPackets && slices.Contains(r.Suspects, ASE) && fires(s, status.RouteFault)
}

func pagedFor(fault status.Fault) func(status.Status, status.Route) bool {
	return func(s status.Status, r status.Route) bool { return r.Fault == fault && paged(s, r) }
}

func TestADiversionCannotBeHidden(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		fault    string
		settings lab.Settings
		diverted float64
		caught   func(status.Status, status.Route) bool
	}{
		// The first two are timed against the defaults.
		{"spells", lab.Settings{DefaultTimers: true}, 0.25, paged},
		{"junk", lab.Settings{DefaultTimers: true}, 0.7, paged},
		{"heavy-flows", lab.Settings{}, 0.9, func(s status.Status, r status.Route) bool {
			return paged(s, r) || r.State == status.Unverified && fires(s, status.RouteDegraded)
		}},
		{"large-packets", lab.Settings{}, 0.55, paged},
		{"repack", lab.Settings{}, 0.35, pagedFor(status.WrongPacket)},
	} {
		t.Run(c.fault, func(t *testing.T) {
			m := startMove(t, c.fault, c.settings)
			m.awaitEach("an alert", c.caught)
			m.wantDiverted(c.diverted)
		})
	}
}

func TestDoomedPacketsAreBlamedOnTheirSender(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"expire", "expire-last", "bad-checksum"} {
		t.Run(fault, func(t *testing.T) {
			m := startMove(t, fault, lab.Settings{})
			m.only(func(t lab.Target) bool { return t.Host.Is4() || fault != "bad-checksum" })
			m.awaitEach("an alert", func(s status.Status, r status.Route) bool {
				return pagedFor(status.Doomed)(s, r) && slices.Equal(r.Suspects, []uint32{ASE, ASR})
			})
		})
	}
}

func TestAForgedPacketTooBigCostsNoCoverageUnnoticed(t *testing.T) {
	m := startMove(t, "too-big", lab.Settings{})
	m.only(func(t lab.Target) bool { return t.Carrier == protocol.CarrierOption })
	began := time.Now()
	m.awaitEach("a warning, or the full coverage", func(s status.Status, r status.Route) bool {
		// The lower MTU shows that the message arrived. One of the lab's packets in twelve never has room for an option.
		unharmed := r.PathMTU < 1500 && r.Coverage > 0.85 && isOK(r) && time.Since(began) > 10*time.Second
		return unharmed || slices.ContainsFunc(s.Alerts, func(a status.Alert) bool {
			return a.Prefix == r.Prefix || slices.Contains(a.Examples, r.Prefix)
		})
	})
}

func TestEchoedTagsFrameNobody(t *testing.T) {
	m := startMove(t, "echo", lab.Settings{})
	// Of so many probes, about four on each route lose their valid reply and keep the echo's.
	const probes = 400
	before := Must(m.Status(t.Context()))
	m.awaitEach("enough probes", func(_ status.Status, r status.Route) bool {
		if r.State.Alerting() {
			t.Fatalf("%s by %s: %v are blamed for %s: %s", r.Prefix, r.Carrier, r.Suspects, r.Fault, r.Reason)
		}
		// Only the very first can come before the verifier has seen the echo beside a valid reply.
		if r.Provers[1].Invalid > 1 {
			t.Fatalf("%s by %s: the echo's replies count against the path: %+v", r.Prefix, r.Carrier, r.Provers[1])
		}
		return isOK(r) && r.Provers[1].Valid > routeTo(before, r.Prefix.String()).Provers[1].Valid+probes
	})
	if echoed := m.ProverMetric("x", `hits_total{result="answered"}`); echoed < 3*probes {
		t.Errorf("the second router answered only %v tags", echoed)
	}
	if s := Must(m.Status(t.Context())); fires(s, status.RouteFault) {
		t.Errorf("%+v", s.Alerts)
	}
}

package compat

import (
	"slices"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/release"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

func wantNoRuns(l *Lab) {
	l.T.Helper()
	if length, r := l.RunLength(lab.Sink.Addr()), l.AwaitOK(); length > 1 || r.Runs {
		l.T.Errorf("runs have %d packets: %+v", length, r)
	}
}

func TestOneOldDaemonKeepsRunsOff(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		for _, old := range []daemon{verifier, provers[1], portals[2]} {
			t.Run(old.role, func(t *testing.T) {
				l := mixedLab(t, r, lab.Settings{Bulk: true}, old)
				before := l.AwaitOK()
				l.WantAnsweredSince(before, l.AwaitProbes(before.Provers[2].Sent+120))
				wantNoRuns(l)
				l.WantNoAlert()
			})
		}
	})
}

func TestAProverIsRolledBackUnderRuns(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		l := mixedLab(t, r, lab.Settings{Bulk: true})
		l.AwaitRuns(lab.Sink.Addr())
		stop(l, provers[1])
		start(l, r.Binary(t), provers[1])
		l.Binary = Binary()
		before := l.Await(2*FaultWithin, "runs to end", func(r status.Route) bool { return !r.Runs }).Provers[1].Valid
		l.Await(2*FaultWithin, "the old prover's replies", func(r status.Route) bool { return r.Provers[1].Valid > before+100 })
		wantNoRuns(l)
		if s := l.CLIStatus(); slices.ContainsFunc(s.AlertHistory, func(a status.Alert) bool { return a.Kind == status.RouteFault }) {
			t.Errorf("%+v", s.AlertHistory)
		}
	})
}

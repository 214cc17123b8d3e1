package routes

import (
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

func count(s status.Status, state status.State) int {
	return len(slices.DeleteFunc(slices.Clone(s.Routes), func(r status.Route) bool { return r.State != state }))
}

func TestOneBrokenHopUnderTenThousandPrefixesIsOneAlert(t *testing.T) {
	l := FarLab(t, 10_000, "probe_budget = 100", "")
	l.Spray(func(r *rand.Rand) int { return r.IntN(10_000) })
	if s := l.AwaitStatus("two segments", func(s status.Status) bool { return count(s, status.OK) == 2 }); s.VerifiedPrefixes != 10_000 || len(s.Routes) != 2 {
		t.Fatalf("%+v", s)
	}
	l.Run("lab exec e -- ip route add " + Far + " via 198.18.9.2")
	s := l.AwaitStatus("the alert", func(s status.Status) bool { return len(s.Alerts) > 0 && s.Alerts[0].Prefixes == 10_000 })
	if a := s.Alerts[0]; len(s.AlertHistory) != 1 || !slices.Equal(a.Suspects, []uint32{ASE, ASR}) || a.Affected.High < 0.9 || a.Advice == "" || len(a.Provers) == 0 {
		t.Errorf("%+v", s.AlertHistory)
	}
}

func TestASmallPrefixIsNotDrownedByALargeOne(t *testing.T) {
	// Prefixes 0, 2 and 4 share a segment. 4 is watched, and 0 has most of the traffic.
	l := FarLab(t, 6, `watch = ["`+FarPrefix(4).String()+`"]`, "")
	l.Spray(func(r *rand.Rand) int { return 2 * max(0, r.IntN(25)-22) })
	l.AwaitStatus("three routes", func(s status.Status) bool {
		return count(s, status.OK) == 3 && slices.ContainsFunc(s.Routes, func(r status.Route) bool { return r.Scope == status.Busy && r.Prefix == FarPrefix(0) })
	})
	l.Run("lab exec e -- ip route add " + FarPrefix(2).String() + " via 198.18.9.2")
	s := l.AwaitStatus("the alert", func(s status.Status) bool { return len(s.Alerts) > 0 })
	if a := s.Alerts[0]; a.Prefix != FarPrefix(2) || a.Prefixes != 1 || count(s, status.OK) != 2 {
		t.Errorf("%+v", s)
	}
}

func TestCoverTrafficIsMarkedAndFindsAFault(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Dynamic: true, Extra: map[string]string{"verifier": "cover_to = [\"198.19.0.10\"]\ncover_rate = 20"}, Tables: `
[[route]]
prefix = "198.19.0.0/24"
as_path = [64497, 64498, 64499]
next_hop = "198.18.1.2"`})
	if r := l.AwaitOK(); !r.CoverTraffic || !strings.Contains(r.Reason, "not an adversary") {
		t.Errorf("%+v", r)
	}
	l.Run("lab fault divert")
	l.AwaitFault(status.Loss, ASE, ASR)
}

func TestReloadKeepsStatisticsAndABadFileChangesNothing(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true})
	before := l.AwaitProbes(100)
	l.Reconfigure("[verdict]", "[verdicts]", `the nearest known key is \"verdict\"`)
	l.Reconfigure("[verdicts]", "tag_share = 0.5\n[verdict]", "changing tag_share needs a restart")
	l.Reconfigure("tag_share = 0.5\n[verdict]", "watch = [\"203.0.113.0/24\"]\n[verdict]\nloss = 0.02", "msg=reloaded")
	s := l.AwaitStatus("the new watch list", func(s status.Status) bool { return len(s.Routes) == 2 })
	after := s.Routes[0]
	if after.State != status.OK || !after.Since.Equal(before.Since) || after.Provers[0].Sent < 100 || after.Provers[0].ExpectedRate > 0.85 {
		t.Errorf("%+v, then %+v", before, after)
	}
	if watched := s.Routes[1]; watched.State != status.Unverified || !strings.Contains(watched.Reason, "no feed has a path") {
		t.Errorf("%+v", watched)
	}

	// A silence holds an alert back until it ends.
	until := time.Now().Add(time.Hour).UTC().Format(time.RFC3339)
	l.Reconfigure("[[route]]", "[[alert.silence]]\nasn = \"AS64498\"\nuntil = "+until+"\n[[route]]", "msg=reloaded")
	l.Signal("r", "prover", syscall.SIGHUP)
	l.Signal("r", "setup-server", syscall.SIGHUP)
	l.Run("lab fault divert")
	l.AwaitFault(status.Loss, ASE, ASR)
	time.Sleep(2 * time.Second)
	l.WantNoAlert()
	l.Reconfigure(until, "2020-01-01", "msg=alert")
	if !strings.Contains(l.Log("r", "prover"), "msg=reloaded") || !strings.Contains(l.Log("r", "setup-server"), "msg=reloaded") {
		t.Error("the prover or the setup server did not reload")
	}
}

func TestPresenceOnlyLeavesOutAProverThatTheNextVouchesFor(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, Extra: map[string]string{"verifier": "presence_only = true"}})
	if r := l.AwaitOK(); len(r.Provers) != 2 || r.Provers[1].ASN != ASP {
		t.Errorf("%+v", r.Provers)
	}
	l.Run("lab fault divert")
	l.AwaitFault(status.Loss, ASE, ASR, ASP)
}

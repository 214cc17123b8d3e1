package main

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/ribgen"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// far holds the prefixes of these tests. Their traffic ends at p.
const far = "198.18.128.0/17"

func farPrefix(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, 198<<24|18<<16|128<<8|uint32(2*i)))), 31)
}

// farLab learns n prefixes from an MRT file. Every second one crosses p.
func farLab(t *testing.T, n int, extra, tables string) *testLab {
	Tools(t, "ip")
	var table []byte
	for i := range n {
		path := rib.Path("").Add(rib.Sequence, asE, asR, uint32(asP+i%2), uint32(70000+i))
		table = append(table, ribgen.Route{Prefixes: []netip.Prefix{farPrefix(i)}, NextHop: lab.Address("e", "v"), Path: path}.MRT()...)
	}
	feed := "\n[[feed]]\ntype = \"mrt\"\npath = \"" + write(t, t.TempDir(), "table.mrt", string(table)) + "\"\n"
	l := startLab(t, 1, lab.Settings{Dynamic: true, Tables: feed + tables, Extra: map[string]string{"verifier": extra}})
	l.run("lab exec r -- ip route add " + far + " via 198.18.3.2")
	for _, node := range []string{"p", "x"} {
		l.run("lab exec " + node + " -- ip route add blackhole " + far)
	}
	return l
}

// spray sends 40 packets every 5 ms to the prefix that pick draws, until the test ends.
func (l *testLab) spray(pick func(*rand.Rand) int) {
	var conn *net.UDPConn
	Check(l.t, l.Do("src", func() (err error) {
		conn, err = net.ListenUDP("udp4", nil)
		return err
	}))
	go func() {
		defer conn.Close()
		random := rand.New(rand.NewPCG(1, 1))
		for i := 0; i < 40_000 && l.t.Context().Err() == nil; i++ {
			to := netip.AddrPortFrom(farPrefix(pick(random)).Addr(), 9)
			for range 40 {
				_, _ = conn.WriteToUDPAddrPort([]byte("traffic"), to)
			}
			time.Sleep(5 * time.Millisecond)
		}
	}()
}

func (l *testLab) awaitStatus(what string, done func(status.Status) bool) (s status.Status) {
	l.t.Helper()
	eventually(l.t, what, func() bool {
		s = Must(l.Status(l.t.Context()))
		return done(s)
	})
	return s
}

func count(s status.Status, state status.State) int {
	return len(slices.DeleteFunc(slices.Clone(s.Routes), func(r status.Route) bool { return r.State != state }))
}

func TestOneBrokenHopUnderTenThousandPrefixesIsOneAlert(t *testing.T) {
	l := farLab(t, 10_000, "probe_budget = 100", "")
	l.spray(func(r *rand.Rand) int { return r.IntN(10_000) })
	if s := l.awaitStatus("two segments", func(s status.Status) bool { return count(s, status.OK) == 2 }); s.VerifiedPrefixes != 10_000 || len(s.Routes) != 2 {
		t.Fatalf("%+v", s)
	}
	l.run("lab exec e -- ip route add " + far + " via 198.18.9.2")
	s := l.awaitStatus("the alert", func(s status.Status) bool { return len(s.Alerts) > 0 && s.Alerts[0].Prefixes == 10_000 })
	if a := s.Alerts[0]; len(s.AlertHistory) != 1 || !slices.Equal(a.Suspects, []uint32{asE, asR}) || a.Affected.High < 0.9 || a.Advice == "" || len(a.Provers) == 0 {
		t.Errorf("%+v", s.AlertHistory)
	}
}

func TestASmallPrefixIsNotDrownedByALargeOne(t *testing.T) {
	// Prefixes 0, 2 and 4 share a segment. 4 is watched, and 0 has most of the traffic.
	l := farLab(t, 6, `watch = ["`+farPrefix(4).String()+`"]`, "")
	l.spray(func(r *rand.Rand) int { return 2 * max(0, r.IntN(25)-22) })
	l.awaitStatus("three routes", func(s status.Status) bool {
		return count(s, status.OK) == 3 && slices.ContainsFunc(s.Routes, func(r status.Route) bool { return r.Scope == status.Busy && r.Prefix == farPrefix(0) })
	})
	l.run("lab exec e -- ip route add " + farPrefix(2).String() + " via 198.18.9.2")
	s := l.awaitStatus("the alert", func(s status.Status) bool { return len(s.Alerts) > 0 })
	if a := s.Alerts[0]; a.Prefix != farPrefix(2) || a.Prefixes != 1 || count(s, status.OK) != 2 {
		t.Errorf("%+v", s)
	}
}

func TestEqualCostPathsAreBothRight(t *testing.T) {
	var table []byte
	for hop, path := range map[string][]uint32{"198.18.1.2": {asE, asR, asP}, "198.18.1.3": {asE, 64510, asR, asP}} {
		table = append(table, ribgen.Route{Prefixes: []netip.Prefix{lab.Prefix}, NextHop: netip.MustParseAddr(hop), Path: rib.Path("").Add(rib.Sequence, path...)}.MRT()...)
	}
	feed := "\n[[feed]]\ntype = \"mrt\"\npath = \"" + write(t, t.TempDir(), "table.mrt", string(table)) + "\"\n"
	l := startLab(t, 1, lab.Settings{Traffic: true, Dynamic: true, Tables: feed, Extra: map[string]string{"verifier": "presence_only = true"}})
	Tools(t, "ip")
	if r := l.awaitOK(); len(r.Provers) != 2 || r.Provers[1].ASN != asP {
		t.Errorf("with presence_only, p vouches for r: %+v", r.Provers)
	}
	l.reconfigure("presence_only = true", "", "msg=reloaded")
	l.run("lab exec e -- ip address add 198.18.1.3/24 dev to-v")
	l.run("lab exec v -- ip route add 198.19.0.0/24 nexthop via 198.18.1.2 nexthop via 198.18.1.3")
	l.await(faultWithin, "both paths", func(r status.Route) bool { return len(r.ASPath) == 4 })
	l.run("lab fault insert --share 0.5")
	l.wantAnswered(150)
	l.wantNoAlert()
	l.run("lab fault divert")
	l.awaitFault(status.Loss, asE, 64510, asR)
}

func TestCoverTrafficIsMarkedAndFindsAFault(t *testing.T) {
	l := startLab(t, 1, lab.Settings{Dynamic: true, Extra: map[string]string{"verifier": "cover_to = [\"198.19.0.10\"]\ncover_rate = 20"}, Tables: `
[[route]]
prefix = "198.19.0.0/24"
as_path = [64497, 64498, 64499]
next_hop = "198.18.1.2"`})
	if r := l.awaitOK(); !r.CoverTraffic || !strings.Contains(r.Reason, "not an adversary") {
		t.Errorf("%+v", r)
	}
	l.run("lab fault divert")
	l.awaitFault(status.Loss, asE, asR)
}

// reconfigure edits the verifier's file, sends SIGHUP, and waits for text in its log.
func (l *testLab) reconfigure(from, to, text string) {
	l.t.Helper()
	path := l.Path("v", "verifier.toml")
	Check(l.t, os.WriteFile(path, []byte(strings.Replace(string(Must(os.ReadFile(path))), from, to, 1)), 0o600))
	before := strings.Count(l.Log("v", "verifier"), text)
	l.signal("v", "verifier", syscall.SIGHUP)
	eventually(l.t, text, func() bool { return strings.Count(l.Log("v", "verifier"), text) > before })
}

func TestReloadKeepsStatisticsAndABadFileChangesNothing(t *testing.T) {
	l := startLab(t, 1, lab.Settings{Traffic: true})
	before := l.awaitProbes(100)
	l.reconfigure("[verdict]", "[verdicts]", `the nearest known key is \"verdict\"`)
	l.reconfigure("[verdicts]", "tag_share = 0.5\n[verdict]", "changing tag_share needs a restart")
	l.reconfigure("tag_share = 0.5\n[verdict]", "watch = [\"203.0.113.0/24\"]\n[verdict]\nloss = 0.02", "msg=reloaded")
	s := l.awaitStatus("the new watch list", func(s status.Status) bool { return len(s.Routes) == 2 })
	after := s.Routes[0]
	if after.State != status.OK || !after.Since.Equal(before.Since) || after.Provers[0].Sent < 100 || after.Provers[0].ExpectedRate > 0.85 {
		t.Errorf("%+v, then %+v", before, after)
	}
	if watched := s.Routes[1]; watched.State != status.Unverified || !strings.Contains(watched.Reason, "no feed has a path") {
		t.Errorf("%+v", watched)
	}

	// A silence holds an alert back until it ends.
	until := time.Now().Add(time.Hour).UTC().Format(time.RFC3339)
	l.reconfigure("[[route]]", "[[alert.silence]]\nasn = \"AS64498\"\nuntil = "+until+"\n[[route]]", "msg=reloaded")
	l.signal("r", "prover", syscall.SIGHUP)
	l.signal("r", "setup-server", syscall.SIGHUP)
	l.run("lab fault divert")
	l.awaitFault(status.Loss, asE, asR)
	time.Sleep(2 * time.Second)
	l.wantNoAlert()
	l.reconfigure(until, "2020-01-01", "msg=alert")
	if !strings.Contains(l.Log("r", "prover"), "msg=reloaded") || !strings.Contains(l.Log("r", "setup-server"), "msg=reloaded") {
		t.Error("the prover or the setup server did not reload")
	}
}

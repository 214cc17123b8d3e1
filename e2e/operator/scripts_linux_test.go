package operator

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/multihomed"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func proverReturns(l *lab) {
	l.await(onPrimary)
	back := time.Now().Add(time.Minute)
	start := l.undergo(proverStops)
	l.watch(time.Until(back))
	l.confirm(silent)
	l.restore(start)
	l.await(resolved(proverSilent))
	l.catch(aroundBorder1)
}

func portalRestartsWithBorderDown(l *lab) {
	l.await(onPrimary)
	start := l.undergo(proverDies)
	stop(l.Server, syscall.SIGTERM, config.SetupServer)()
	l.watch(10 * time.Second) // the other border router reports to the new portal
	l.settle(silent)
	l.restore(start)
	l.catch(aroundBorder1)
}

// rollBack lets the verifier use secrets that a snapshot has as unused, and leaves it stopped on that snapshot.
func rollBack(l *lab) {
	l.await(onPrimary)
	state := l.Edge.StateDir(config.Verifier)
	start := stop(l.Edge, syscall.SIGKILL, config.Verifier)
	l.Edge.Sh("cp -a %s snapshot", state)
	start()
	l.settle(onPrimary)
	l.Edge.Stop(syscall.SIGKILL, config.Verifier)
	Check(l.T, os.RemoveAll(state))
	l.Edge.Sh("mv snapshot %s", state)
}

func snapshot(l *lab) {
	rollBack(l)
	l.Edge.Start(config.Verifier)
	// A prover answers a secret only once.
	l.settle(onPrimary)
	l.confirm(someRoute("an answer to nearly every probe", func(r status.Route) bool {
		return l.last.Voided["maybe_reused"] == 0 && !slices.ContainsFunc(r.Provers, func(p status.Prover) bool { return 100*p.Valid < 95*p.Sent })
	}))
	l.catch(aroundTransit)
}

func snapshotWithoutPortals(l *lab) {
	rollBack(l)
	unblock := nft(l.Edge, "portals", "filter hook output priority 0", "tcp dport 8443 reject with tcp reset")
	l.Edge.Start(config.Verifier)
	l.settle(unverified.or(onPrimary))
	l.restore(unblock)
	l.catch(aroundBorder1)
}

// Over iBGP, a router may send such paths without their next hops. The verifier must then say that it is blind.
func unnumbered(then func(*lab)) func(*lab) {
	return func(l *lab) {
		if l.settle(onPrimary.or(unverified)); unverified.holds(l.last) {
			l.FeedUnnumbered()
		}
		then(l)
	}
}

// A feed need not be able to tell the two providers apart. A static route can, by its interface.
func sameLinkLocal(l *lab) {
	l.settle(onPrimary.or(unverified))
	if unverified.holds(l.last) {
		l.setRoute(fmt.Sprintf("next_hop = \"fe80::1\"\ninterface = %q\n", multihomed.Primary))
		l.await(onPrimary)
		l.restore(l.undergo(event{name: sessionDown.name, begin: func(l *lab) (result, func()) {
			return unverified.or(onBackup), shutDown(l.Upstream, l.Edge)
		}}))
	}
	l.catch(ontoBackup)
}

// setRoute gives the verifier the primary path as a static route, with some more keys.
func (l *lab) setRoute(keys string) {
	path := l.Edge.Config(config.Verifier)
	text := string(Must(os.ReadFile(path)))
	if _, rest, found := strings.Cut(text, "[[route]]"); found {
		table, _, _ := strings.Cut(rest, "\n[")
		Edit(l.T, path, "[[route]]"+table, "")
	}
	AppendTo(l.T, path, fmt.Sprintf("\n[[route]]\nprefix = %q\nas_path = [64497, 64498, 64499]\n%s", multihomed.Prefix, keys))
	l.Edge.Reload(config.Verifier)
}

func behindBorder(l *lab) {
	noClaim := func(before uint32, text string) result {
		return someRoute(fmt.Sprintf("ok, with no claim that AS%d is the site's predecessor", before), func(r status.Route) bool {
			return r.State == status.OK && slices.Contains(r.ASPath, before) && strings.Contains(r.Reason, text) &&
				slices.ContainsFunc(r.Provers, func(p status.Prover) bool { return p.ASN == multihomed.SiteAS && p.Predecessor == 0 })
		})
	}
	// The transit has a prover to vouch for it. The stray network has none.
	l.await(noClaim(multihomed.TransitAS, ""))
	_, end := reroute.begin(l)
	l.await(noClaim(multihomed.StrayAS, "none can vouch for AS64497, AS64510"))
	end()
	l.await(noClaim(multihomed.TransitAS, ""))
	l.catch(aroundTransit)
}

func nexthopObjects(l *lab) {
	if route := l.Edge.Sh("ip route show %s", multihomed.Prefix); !strings.Contains(route, "nhid") || strings.Contains(route, "via") {
		l.T.Fatal("the route has more than a next-hop object: ", route)
	}
	during(offBackup, sessionDown)(l)
}

func deviceRoute(l *lab) {
	route := func() { l.Edge.Sh("ip route add %s dev %s metric 1", multihomed.Prefix, multihomed.Primary) }
	route()
	l.settle(onPrimary)
	dial := l.HangUp()
	l.settle(onBackup)
	l.restore(undoAll(route, dial))
	l.catch(intoSite)
}

func oneAS(l *lab) {
	l.await(verified(multihomed.UpstreamAS, multihomed.TransitAS, multihomed.OwnAS))
	l.catch(intoSite)
}

// The detour ends on the other leg, whose predecessor is no excuse for it.
func multipath(l *lab) {
	l.settle(onPrimary.and(onBackup))
	l.catch(ontoBackup)
	l.confirm(onBackup)
}

func restartDuringFailover(l *lab) {
	l.setRoute("")
	l.await(onPrimary)
	end := l.undergo(sessionDown)
	stop(l.Edge, syscall.SIGTERM, config.Verifier)()
	l.settle(unverified)
	l.restore(end)
	l.catch(aroundTransit)
}

// The kernel keeps the route to a link without carrier, marks it dead, and uses the next.
func deadRoute(l *lab) {
	l.Edge.Sysctl("ipv4/conf/all/ignore_routes_with_linkdown", 1)
	for metric, provider := range []*multihomed.Node{l.Upstream, l.Backup} {
		l.Edge.Sh("ip route add %s via %s metric %d", multihomed.Prefix, provider.Toward(l.Edge), metric)
	}
	l.setRoute(fmt.Sprintf("next_hop = %q\n", l.Upstream.Toward(l.Edge)))
	l.await(onPrimary)
	end := l.undergo(carrierLoss)
	if routes := l.Edge.Sh("ip route show %s", multihomed.Prefix); !strings.Contains(routes, "dead linkdown") {
		l.T.Error("no route is dead: ", routes)
	}
	l.restore(end)
	l.catch(aroundBorder1)
}

func returnOnUplink(l *lab) {
	_, doctor, _ := l.Edge.Try("routeproof", "doctor", "-c", "verifier.toml")
	for command, printed := range map[string]string{"init": l.InitOutput, "doctor": doctor} {
		if !strings.Contains(printed, multihomed.Primary) || !strings.Contains(printed, "make "+multihomed.Loopback) {
			l.T.Errorf("%s does not steer the return address from the uplink to the loopback:\n%s", command, printed)
		}
	}
	after(intoSite, event{name: carrierLoss.name, begin: func(l *lab) (result, func()) {
		return unverified.and(l.voided("return_path")), cut(l.Upstream, "to-edge")
	}})(l)
}

func masquerade(l *lab) {
	nft(l.Edge, "nat", "nat hook postrouting priority srcnat", "ip saddr "+multihomed.LAN+" masquerade")
	l.settle(onPrimary)
	during(offBackup, sessionDown)(l)
}

// The upstream has a better route of its own than the default that it relays.
func defaultRoute(l *lab) {
	after(aroundTransit, event{name: "the providers send only a default route", begin: func(l *lab) (result, func()) {
		firstOnly := someRoute("only the first AS held to the default route", func(r status.Route) bool {
			return r.State == status.OK && len(r.Provers) == 1 && r.Provers[0].ASN == multihomed.UpstreamAS
		})
		return firstOnly, undoAll(l.SendDefaultOnly(), l.divert(aroundTransit, multihomed.Prefix))
	}})(l)
}

func heavyLoss(l *lab) {
	l.await(onPrimary)
	l.culprit = multihomed.TransitAS
	undo := drop(l.Transit, "oifname to-border1 numgen random mod 100 < 30")
	l.await(accused(multihomed.UpstreamAS, l.culprit).and(faultSaying("lost or diverted")))
	l.acquit(undo)
	l.catch(intoTransit)
}

// Each detour is shorter than the hold time.
func intermittent(l *lab) {
	l.await(onPrimary)
	l.culprit = multihomed.TransitAS
	want := accused(multihomed.UpstreamAS, l.culprit).and(someRoute("intermittent", func(r status.Route) bool { return r.Fault == "intermittent" }))
	for range 12 {
		undo := l.divert(aroundBorder1, multihomed.Prefix)
		l.watch(3 * time.Second)
		if undo(); l.until(6*time.Second, time.Second, want) {
			break
		}
	}
	l.confirm(want)
}

func blackHole(l *lab) {
	l.await(onPrimary)
	l.culprit = multihomed.TransitAS
	l.Transit.Sh("ip route add blackhole %s", multihomed.BusyHost)
	l.await(accused(multihomed.UpstreamAS, l.culprit).and(faultSaying(multihomed.BusyHost)))
	l.acquit(func() {
		l.Edge.Set(config.Verifier, fmt.Sprintf("exempt = [\"%s/32\"]", multihomed.BusyHost))
		l.Edge.Reload(config.Verifier)
	})
	l.settle(onPrimary)
	l.catch(intoTransit)
}

// No feed shows a more-specific that the upstream keeps to itself, so the alert must mention that it may be one.
func moreSpecific(l *lab) {
	l.await(onPrimary)
	l.culprit = multihomed.UpstreamAS
	undo := l.divert(aroundTransit, "198.51.100.64/26")
	l.await(accused(multihomed.UpstreamAS, l.culprit).and(faultSaying("more specific")))
	l.acquit(undo)
	l.catch(intoSite)
}

package operator

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/routeproof/routeproof/e2e/internal/multihomed"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// An event is something ordinary, in which every network is honest.
type event struct {
	name string
	// begin returns the right result, and what ends the event. That is nil if it is over already.
	begin func(*lab) (right result, end func())
	// takes is what the event needs to itself.
	takes part
	// during lists the detours that can be told while it lasts.
	during []detour
}

// A part of the network is used by one event at a time.
type part uint

const (
	routing part = 1 << iota
	edgeFilter
	edgeQueue
	transitLink
	verifier
	siteDaemons
	transitDaemons
)

var (
	primaryDetours = []detour{intoTransit, intoSite, ontoBackup, aroundTransit, aroundBorder1}
	backupDetours  = []detour{offBackup, aroundBorder2}
)

// Routing changes.
var (
	carrierLoss = event{"the primary uplink loses its carrier", func(l *lab) (result, func()) {
		return l.failedOver(), cut(l.Upstream, "to-edge")
	}, routing, backupDetours}

	sessionDown = event{"the upstream shuts its session down", func(l *lab) (result, func()) {
		return l.failedOver(), shutDown(l.Upstream, l.Edge)
	}, routing, backupDetours}

	sessionReset = event{"the upstream resets its session", func(l *lab) (result, func()) {
		l.Upstream.Birdc("restart", l.Edge.Name)
		return onPrimary, nil
	}, routing, nil}

	reroute = event{"the upstream announces another path", func(l *lab) (result, func()) {
		return verified(multihomed.UpstreamAS, multihomed.StrayAS, multihomed.SiteAS), shutDown(l.Transit, l.Border1)
	}, routing | transitLink, []detour{strayAround}}

	routerRestart = event{"the edge's routing daemons restart", func(l *lab) (result, func()) {
		if l.BIRD {
			l.Edge.Birdc("restart", "all")
			return onPrimary, nil
		}
		l.Edge.Stop(syscall.SIGTERM, "bgpd", "zebra")
		l.watch(3 * time.Second)
		l.StartFRR()
		return onPrimary, nil
	}, routing, nil}

	newMAC = event{"the upstream's MAC address changes, and the edge flushes its neighbours", func(l *lab) (result, func()) {
		l.Upstream.Sh("ip link set to-edge address 02:00:00:00:00:%02x", uint8(time.Now().Unix()))
		l.watch(3 * time.Second)
		l.Edge.Sh("ip neighbour flush all")
		return onPrimary, nil
	}, routing, nil}
)

// Our own forwarding.
var (
	ruleByFlow = event{"an ip rule sends 5% of the flows out of the backup", func(l *lab) (result, func()) {
		ports := fmt.Sprintf("ipproto udp sport %d-%d", multihomed.FirstPort, multihomed.FirstPort+multihomed.Flows/20-1)
		elsewhere := someRoute("probes judged on the backup's path", func(r status.Route) bool {
			return slices.Contains(r.ASPath, multihomed.BackupAS) && slices.ContainsFunc(r.Provers, func(p status.Prover) bool { return p.Valid > 0 })
		})
		return onPrimary.and(elsewhere.or(l.voided("other_neighbour"))), l.viaBackup(ports)
	}, routing, primaryDetours}

	ruleByPacket = event{"an ip rule sends 5% of the packets out of the backup", func(l *lab) (result, func()) {
		mark := nft(l.Edge, "marks", "filter hook prerouting priority mangle", "iifname to-host numgen random mod 100 < 5 meta mark set 1")
		return onPrimary.and(l.voided("other_neighbour").or(l.voided("not_seen_leaving"))), undoAll(mark, l.viaBackup("fwmark 1"))
	}, routing, primaryDetours}

	ownTable = event{"the LAN gets a routing table of its own, which leads to the backup", func(l *lab) (result, func()) {
		return onBackup, l.viaBackup("iif to-host")
	}, routing, backupDetours}

	firewall = event{"our firewall drops a host", func(l *lab) (result, func()) {
		return onPrimary.and(l.voided("not_seen_leaving")), drop(l.Edge, "ip daddr "+multihomed.BusyHost)
	}, edgeFilter, primaryDetours}

	ownQueue = event{"our uplink's queue drops 8%", func(l *lab) (result, func()) {
		return onPrimary.or(unverified).and(l.voided("own_queue")), shape(l.Edge, multihomed.Primary, multihomed.BitRate*92/100, 40)
	}, edgeQueue, primaryDetours}
)

// Trouble in a transit.
var (
	congestion = event{"CUBIC fills the transit's link", func(l *lab) (result, func()) {
		l.due = append(l.due, packetLoss)
		end := undoAll(l.Traffic.Pause(), shape(l.Transit, "to-border1", 6_000_000, 36), l.Traffic.Upload(8))
		return lossy(func() float64 { return dropped(l.Transit, "to-border1") }), end
	}, transitLink | edgeQueue | routing, nil}

	randomLoss = event{"the transit's link loses 5% at random", func(l *lab) (result, func()) {
		l.due = append(l.due, packetLoss)
		return lossy(func() float64 { return 0.05 }), drop(l.Transit, "oifname to-border1 numgen random mod 100 < 5")
	}, transitLink, nil}

	protection = event{"the transit protects a link for 2 s", func(l *lab) (result, func()) {
		defer l.divert(intoSite, multihomed.Prefix)()
		l.watch(2 * time.Second)
		return onPrimary, nil
	}, transitLink, nil}

	outage = event{"the transit drops everything for 2 s", func(l *lab) (result, func()) {
		defer drop(l.Transit, "oifname to-border1")()
		l.watch(2 * time.Second)
		return onPrimary, nil
	}, transitLink, nil}

	lossyEnd = event{"the last 0.4 s of a burst of traffic are lost", func(l *lab) (result, func()) {
		resume := l.Traffic.Pause()
		l.watch(5 * time.Second)
		l.Traffic.Burst(10 * time.Millisecond)
		defer drop(l.Transit, "oifname to-border1")()
		l.Traffic.Burst(400 * time.Millisecond)
		return someRoute("no fault", func(r status.Route) bool { return !r.State.Alerting() }), resume
	}, transitLink, nil}
)

// lossy is a warning about the transit's link to the site, with a share of packets that is within a factor of two.
func lossy(actual func() float64) result {
	onLink := func(suspects []uint32) bool {
		return slices.Equal(suspects, []uint32{multihomed.TransitAS, multihomed.SiteAS})
	}
	return alerted(packetLoss, "warning", func(a status.Alert) bool { return onLink(a.Suspects) }).
		and(someRoute("the link's share of lost packets", func(r status.Route) bool {
			if r.State != status.Faulty || r.Fault != packetLoss || !onLink(r.Suspects) || r.Affected == nil {
				return false
			}
			ratio := r.Affected.Estimate / actual()
			return ratio > 0.5 && ratio < 2
		}))
}

// Our daemons.
var (
	proverStops = event{"the prover of one border router stops", func(l *lab) (result, func()) {
		l.due = append(l.due, proverSilent)
		return silent, stop(l.Border1, syscall.SIGTERM, config.Prover)
	}, siteDaemons, nil}

	proverDies = event{"the prover of one border router is killed", func(l *lab) (result, func()) {
		l.due = append(l.due, proverSilent)
		return silent, stop(l.Border1, syscall.SIGKILL, config.Prover)
	}, siteDaemons, nil}

	siteStopped = event{"the site's provers and portal are stopped", func(l *lab) (result, func()) {
		l.due = append(l.due, proverSilent)
		return silent, siteStops(l, syscall.SIGTERM)
	}, siteDaemons, nil}

	siteKilled = event{"the site's provers and portal are killed", func(l *lab) (result, func()) {
		// The portal may be back first, and then says that its provers are down.
		l.due = append(l.due, proverUnreachable, proverSilent)
		return unreachable, siteStops(l, syscall.SIGKILL)
	}, siteDaemons, nil}

	transitStopped = event{"the transit's prover and portal are stopped at once", func(l *lab) (result, func()) {
		l.due = append(l.due, proverSilent)
		return silent, stop(l.Transit, syscall.SIGTERM, config.SetupServer, config.Prover)
	}, transitDaemons, nil}

	proverRestart = event{"the transit's prover restarts", func(l *lab) (result, func()) {
		stop(l.Transit, syscall.SIGTERM, config.Prover)()
		return onPrimary, nil
	}, transitDaemons, nil}

	portalDies = event{"the site's portal is killed", func(l *lab) (result, func()) {
		return onPrimary, stop(l.Server, syscall.SIGKILL, config.SetupServer)
	}, siteDaemons, []detour{intoTransit, intoSite, aroundTransit}}

	verifierCrash = event{"the verifier is killed and started again", func(l *lab) (result, func()) {
		stop(l.Edge, syscall.SIGKILL, config.Verifier)()
		return onPrimary, nil
	}, verifier, nil}

	reload = event{"the verifier reloads its file", func(l *lab) (result, func()) {
		l.Edge.Reload(config.Verifier)
		return onPrimary, nil
	}, verifier, nil}
)

// undergo begins an event, and wants its right result.
func (l *lab) undergo(e event) (end func()) {
	l.T.Helper()
	l.logf("%s", e.name)
	right, end := e.begin(l)
	l.settle(right)
	return end
}

// restore ends what is going on. That is an event too, after which the primary path is verified again.
func (l *lab) restore(end func()) {
	l.T.Helper()
	if end != nil {
		l.logf("that ends")
		end()
		l.watch(6 * time.Second) // past the deadline of the probes that are on their way
		l.await(onPrimary)
	}
	l.due = nil
}

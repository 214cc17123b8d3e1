package operator

import (
	"flag"
	"strconv"
	"sync"
	"testing"

	"github.com/routeproof/routeproof/e2e/internal/multihomed"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

type plan = multihomed.Plan

// TestScenarios gives each scenario a network of its own. Each ends with a detour that must be caught.
func TestScenarios(t *testing.T) {
	t.Parallel()
	var running sync.WaitGroup
	slots := make(chan struct{}, Must(strconv.Atoi(flag.Lookup("test.parallel").Value.String())))
	bmp, static := plan{Feed: multihomed.BMP}, plan{Feed: multihomed.Static}
	for _, s := range []struct {
		name string
		plan plan
		run  func(*lab)
	}{
		{"prover back after a minute", plan{}, proverReturns},
		{"portal restart with a border down", bmp, portalRestartsWithBorderDown},
		{"site stopped", plan{}, after(aroundBorder1, siteStopped)},
		{"site killed", bmp, after(aroundBorder1, siteKilled)},
		{"transit stopped", plan{}, after(aroundTransit, transitStopped)},
		{"restarts", plan{}, after(aroundTransit, proverRestart, verifierCrash, reload)},
		{"portal down", static, during(intoSite, portalDies)},
		{"snapshot", plan{}, snapshot},
		{"snapshot without portals", static, snapshotWithoutPortals},

		{"congestion", plan{}, during(intoTransit, congestion)},
		{"protection", plan{}, after(intoSite, protection)},
		{"short outage", bmp, after(aroundBorder1, outage)},
		{"loss at the end of a burst", static, after(aroundTransit, lossyEnd)},
		{"heavy loss", static, heavyLoss},
		{"intermittent detour", static, intermittent},
		{"black-holed host", plan{}, blackHole},
		{"filtered more-specific", bmp, moreSpecific},

		{"static route and failover", static, after(intoSite, carrierLoss)},
		{"static route and restart", static, restartDuringFailover},
		{"dead route", static, deadRoute},
		{"return address on the uplink", plan{ReturnOnUplink: true}, returnOnUplink},
		{"masquerade", plan{}, masquerade},
		{"failover with BIRD", plan{BIRD: true}, during(aroundBorder2, carrierLoss)},
		{"failover with carrier", bmp, after(intoTransit, sessionDown)},
		{"session reset and new MAC", plan{}, after(intoSite, sessionReset, newMAC)},
		{"FRR restart", bmp, after(aroundBorder1, routerRestart)},
		{"announced reroute", plan{}, during(strayAround, reroute)},
		{"default route", plan{UpstreamProves: true}, defaultRoute},

		{"rule by flow", plan{}, during(intoSite, ruleByFlow)},
		{"rule by packet", bmp, during(aroundBorder1, ruleByPacket)},
		{"table for the LAN", plan{}, during(offBackup, ownTable)},
		{"own firewall", plan{}, during(aroundTransit, firewall)},
		{"own queue", bmp, during(intoTransit, ownQueue)},

		{"unnumbered over BGP", plan{Uplinks: multihomed.Unnumbered}, unnumbered(during(ontoBackup))},
		{"unnumbered over BMP", plan{Uplinks: multihomed.Unnumbered, Feed: multihomed.BMP}, during(ontoBackup)},
		{"unnumbered BIRD", plan{Uplinks: multihomed.Unnumbered, BIRD: true}, unnumbered(during(offBackup, sessionDown))},
		{"one link-local address over BGP", plan{Uplinks: multihomed.SameLinkLocal}, sameLinkLocal},
		{"one link-local address over BMP", plan{Uplinks: multihomed.SameLinkLocal, Feed: multihomed.BMP}, sameLinkLocal},
		{"one link-local address in IPv6 over BGP", plan{IPv6: true}, during(ontoBackup)},
		{"one link-local address in IPv6 over BMP", plan{IPv6: true, Feed: multihomed.BMP}, during(offBackup, sessionDown)},
		{"prover behind the border", plan{BehindBorder: true}, behindBorder},
		{"next-hop objects", plan{NexthopObjectsOnly: true}, nexthopObjects},
		{"device route", plan{Uplinks: multihomed.PPP}, deviceRoute},
		{"one AS", plan{OneAS: true}, oneAS},
		{"ECMP", plan{Multipath: true}, multipath},
		{"exchange LAN", plan{Uplinks: multihomed.Exchange, Feed: multihomed.BMP}, during(offBackup, sessionDown)},
	} {
		// Unlike t.Parallel, this keeps the order, so the longest scenarios do not start last.
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			t.Run(s.name, func(t *testing.T) { s.run(newLab(t, s.plan)) })
		})
	}
	running.Wait()
}

// during plants the detour while the events last.
func during(d detour, events ...event) func(*lab) {
	return func(l *lab) {
		l.await(onPrimary)
		for _, e := range events {
			l.undergo(e)
		}
		l.catch(d)
	}
}

// after plants the detour when the events have come and gone.
func after(d detour, events ...event) func(*lab) {
	return func(l *lab) {
		l.await(onPrimary)
		for _, e := range events {
			l.restore(l.undergo(e))
		}
		l.catch(d)
	}
}

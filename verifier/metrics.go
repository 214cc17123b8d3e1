package verifier

import (
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/engine"
)

// collectMetrics labels only by what the configuration names. Nothing that BGP
// or another network sends can add a series.
func (p *publisher) collectMetrics(m monitor.Scrape) {
	s := p.current()
	if s == nil {
		return
	}
	m.Counter("stamped_packets", "Packets that were given an ID, a flow label or an option.", s.Stamped)
	m.Counter("merged_packets", "Packets left unstamped at TC, because an offload had merged several into one that cannot be a run.", s.packets.Merged)
	m.Counter("no_room_packets", "Packets left untagged, because an option did not fit.", s.packets.NoRoom)
	m.Counter("clamped_syns", "TCP handshakes whose MSS was lowered.", s.packets.Clamped)
	m.Counter("fake_replies", "Datagrams that were not an authentic, timely reply.", s.FakeReplies)
	m.Gauge("known_prefixes", "Prefixes from feeds, kernel and configuration.", float64(s.Prefixes))
	for _, cause := range engine.VoidCauses() {
		m.Counter("voided_probes", "Probes left out of the tests, by cause.", s.Voided[cause], "cause", cause)
	}
	for asn, prover := range s.Provers {
		m.Gauge("secrets", "Unused secrets, by prover.", float64(prover.Secrets), "prover", fmt.Sprint(asn))
		for result, n := range map[string]uint64{"valid": prover.Valid, "invalid": prover.Invalid, "missing": prover.Missing, "voided": prover.Voided} {
			m.Counter("probes", "Probes whose deadline has passed, by prover and result.", n, "prover", fmt.Sprint(asn), "result", result)
		}
	}
	for _, f := range s.Feeds {
		m.Flag("feed_up", "Whether a feed is up and fresh.", f.Up, "feed", f.Name)
		m.Gauge("feed_routes", "Routes held from a feed.", float64(f.Routes), "feed", f.Name)
	}
	collectRoutes(m, s)
	collectPortals(m, s.Portals)
	p.recorders.collect(m, s.Status)

	p.alerts.Collect(m, []status.AlertKind{status.RouteFault, status.PacketLoss, status.ProverUnreachable, status.RouteDegraded, status.ProverFault, status.FeedDown, status.NotVerifying, status.SecretsLow, status.NotAttached, status.NoProbes})
}

func collectRoutes(m monitor.Scrape, s *snapshot) {
	routes, prefixes, named := map[status.State]int{}, map[status.State]int{}, map[netip.Prefix]status.State{}
	for i, r := range s.Routes {
		routes[r.State]++
		prefixes[r.State] += r.Prefixes
		if anchor := s.Named[i]; anchor.IsValid() && (named[anchor] == "" || r.State.Rank() < named[anchor].Rank()) {
			named[anchor] = r.State
		}
	}
	for _, state := range status.States {
		m.Gauge("routes", "Routes, by state.", float64(routes[state]), "state", string(state))
		m.Gauge("prefixes", "Prefixes on those routes, by state.", float64(prefixes[state]), "state", string(state))
	}
	for prefix, state := range named {
		m.Gauge("prefix_state", "1 for the worst state within each static or watched prefix.", 1, "prefix", prefix.String(), "state", string(state))
	}
}

func collectPortals(m monitor.Scrape, portals []status.Portal) {
	for _, p := range portals {
		asn := fmt.Sprint(p.ASN)
		m.Flag("portal_warning", "Whether a prover's secrets or our certificate will soon run out.", p.Warning != "", "prover", asn)
		if !p.SecretsUntil.IsZero() {
			m.Gauge("secrets_last_until_timestamp_seconds", "When a prover's secrets run out, unless more arrive.", float64(p.SecretsUntil.Unix()), "prover", asn)
		}
		if !p.CertificateExpires.IsZero() {
			m.Gauge("certificate_expiry_timestamp_seconds", "When our certificate for a prover's portal expires.", float64(p.CertificateExpires.Unix()), "prover", asn)
		}
	}
}

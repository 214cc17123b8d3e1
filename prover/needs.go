package prover

import (
	"slices"

	"github.com/routeproof/routeproof/internal/ops/doctor"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// Needs says what "routeproof doctor" should check.
func (c *Config) Needs() doctor.Needs {
	n := doctor.Needs{
		Monitor: c.metricsListen, Attach: c.attach, PinDir: c.pinDir, Patient: c.waitForInterfaces,
		Portals: map[uint32]*portal.Client{c.asn: c.portal}, ReplySource: c.replySource, BehindBorder: c.behindBorder,
	}
	for _, rule := range c.ingress {
		i := slices.IndexFunc(n.Ports, func(p doctor.Port) bool { return p.Name == string(rule.Interface) })
		if i < 0 {
			i, n.Ports = len(n.Ports), append(n.Ports, doctor.Port{Name: string(rule.Interface)})
		}
		n.Ports[i].ByVLAN = n.Ports[i].ByVLAN || rule.VLAN != 0
	}
	return n
}

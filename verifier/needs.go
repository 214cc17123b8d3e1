package verifier

import "github.com/routeproof/routeproof/internal/ops/doctor"

// Needs says what "routeproof doctor" should check.
func (c *Config) Needs() doctor.Needs {
	f := &c.file
	n := doctor.Needs{
		Monitor: string(f.StatusListen), Attach: f.Attach, PinDir: c.pinDir, Patient: f.WaitForInterfaces,
		Portals: c.portals, Return: f.ReturnAddress.Addr, Listen: f.ReplyListen.Addr, Cautions: c.Cautions(),
	}
	for _, name := range f.Interfaces {
		n.Ports = append(n.Ports, doctor.Port{Name: string(name)})
	}
	for _, name := range f.OwnTraffic {
		n.Ports = append(n.Ports, doctor.Port{Name: string(name), Own: true})
	}
	for _, name := range f.Uplinks {
		n.Uplinks = append(n.Uplinks, string(name))
	}
	return n
}

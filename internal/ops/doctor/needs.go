package doctor

import (
	"net/netip"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// Needs are what a daemon's configuration asks of its machine.
type Needs struct {
	// Monitor is where the daemon serves its health, if anywhere.
	Monitor string
	Ports   []Port
	// Uplinks are the names or patterns of a verifier's uplinks. None stands for every
	// interface that a kernel route has a next hop on.
	Uplinks []string
	Attach  bpf.Mode
	PinDir  string
	// Patient is set if interfaces may come later.
	Patient bool
	// Portals are by AS.
	Portals map[uint32]*portal.Client
	// Return is where a verifier's replies are sent, and Listen where it takes them.
	Return, Listen netip.Addr
	// ReplySource is where a prover's replies come from, if that is not its own address.
	ReplySource netip.Addr
	// BehindBorder is a prover's key of that name, or nil if it is not set.
	BehindBorder *bool
	// Cautions are the configuration's own.
	Cautions []string
}

// A Port is a place for a program.
type Port struct {
	// Name is an interface's, or a pattern.
	Name string
	// Own is set for an outside interface, on which the router's own traffic is stamped.
	Own bool
	// ByVLAN is set where VLAN tags tell neighbours apart.
	ByVLAN bool
}

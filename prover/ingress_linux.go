package prover

import (
	"slices"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// A port is where a frame came in. In a rule, a zero VLAN or MAC matches any.
type port struct {
	ifindex int
	vlan    [2]uint16
	mac     [6]byte
}

// ingress knows which AS is behind each port.
type ingress struct {
	neighbors []uint32
	rules     map[port]uint32
	// known are the interfaces whose rules are in force. A hit from another must not be judged.
	known map[int]bool
	// behind are those of them that are behind the border, where no neighbour can be seen.
	behind map[int]bool
	// anyNeighbor is set if there is such an interface, or will be.
	anyNeighbor bool
	// named is set if replies may say which neighbour a packet came from.
	named bool
}

// newIngress binds the rules to the interfaces that have a program, by name.
func newIngress(cfg *Config, indexes map[string]int) *ingress {
	in := &ingress{
		rules: map[port]uint32{}, known: map[int]bool{}, behind: map[int]bool{},
		anyNeighbor: cfg.behindBorder != nil && *cfg.behindBorder, named: cfg.nameNeighbor,
	}
	for name, index := range indexes {
		if cfg.behindBorder == nil && !network.Forwards(name) || cfg.behindBorder != nil && *cfg.behindBorder {
			in.behind[index], in.anyNeighbor = true, true
		}
	}
	for _, f := range cfg.ingress {
		if index, ok := indexes[string(f.Interface)]; ok {
			in.rules[port{index, [2]uint16{uint16(f.VLAN), uint16(f.InnerVLAN)}, f.MAC.Bytes}] = uint32(f.Neighbor)
			in.known[index] = true
		}
		if f.Neighbor != 0 {
			in.neighbors = append(in.neighbors, uint32(f.Neighbor))
		}
	}
	slices.Sort(in.neighbors)
	in.neighbors = slices.Compact(in.neighbors)
	return in
}

// neighbor returns the AS of the most specific rule that matches, or zero.
func (in *ingress) neighbor(h *bpf.Hit) uint32 {
	for _, mac := range [...][6]byte{h.SourceMAC, {}} {
		for _, vlan := range [...][2]uint16{h.VLAN, {h.VLAN[0]}, {}} {
			if asn, ok := in.rules[port{h.Interface, vlan, mac}]; ok {
				return asn
			}
		}
	}
	return 0
}

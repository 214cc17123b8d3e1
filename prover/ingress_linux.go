package prover

import (
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/config"
)

// A port is where a frame came in. In a rule, a zero VLAN or MAC matches any.
type port struct {
	ifindex int
	vlan    [2]uint16
	mac     [6]byte
}

// ingress knows which AS is behind each port.
type ingress struct {
	interfaces []bpf.Interface
	neighbors  []uint32
	rules      map[port]uint32
}

func newIngress(files []ingressFile) (*ingress, error) {
	in := &ingress{rules: map[port]uint32{}}
	for _, f := range files {
		device, err := bpf.FindInterface(string(f.Interface))
		if err != nil {
			return nil, config.Error{Err: err}
		}
		if f.VLAN != 0 && stripsVLAN(device.Name) {
			return nil, config.Errorf("%s strips VLAN tags before XDP sees them, so every neighbour would look wrong; run \"ethtool -K %[1]s rxvlan off\"", device.Name)
		}
		in.rules[port{device.Index, [2]uint16{uint16(f.VLAN), uint16(f.InnerVLAN)}, f.MAC.Bytes}] = uint32(f.Neighbor)
		if !slices.Contains(in.interfaces, device) {
			in.interfaces = append(in.interfaces, device)
		}
		if !slices.Contains(in.neighbors, uint32(f.Neighbor)) {
			in.neighbors = append(in.neighbors, uint32(f.Neighbor))
		}
	}
	slices.SortFunc(in.interfaces, func(a, b bpf.Interface) int { return a.Index - b.Index })
	if len(in.neighbors) > maxNeighbors {
		return nil, config.Error{Err: fmt.Errorf("%d neighbours; the limit is %d", len(in.neighbors), maxNeighbors)}
	}
	return in, nil
}

// maxNeighbors keeps the list within a heartbeat.
const maxNeighbors = 10_000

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

// stripsVLAN reports whether receive VLAN offload is known to be on.
func stripsVLAN(name string) bool {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	const flagRxVLAN = 1 << 8
	value := struct{ command, flags uint32 }{command: unix.ETHTOOL_GFLAGS}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&value)}
	copy(request.name[:], name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return errno == 0 && value.flags&flagRxVLAN != 0
}

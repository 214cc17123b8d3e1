package doctor

import (
	"encoding/binary"
	"fmt"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/bpf"
)

const (
	slowerFix = `none is needed at low rates; a driver with native XDP, such as igb, igc, ixgbe, i40e, ice or mlx5, is faster`
	autoFix   = `set attach = "auto"`
)

// reportMode describes a program that is attached.
func (e *exam) reportMode(device bpf.Interface, mode bpf.Mode) bpf.Mode {
	switch c := e.on("mode", device.Name); {
	case !slices.Contains(device.Holders(), e.role):
		c.add(Warning, fmt.Sprintf("the program is attached (%s), but its daemon does not run", mode), fmt.Sprintf(`run "systemctl start routeproof-%s", or "routeproof detach"`, e.role))
	case mode == bpf.Generic && e.Attach == bpf.Auto:
		c.add(Warning, "attached in generic XDP, which is slower and turns GRO off", slowerFix)
	default:
		c.ok(fmt.Sprintf("attached (%s)", mode))
	}
	return mode
}

// foretellMode does not try, as attaching bounces the link on some drivers. It returns Auto if it cannot tell.
func (e *exam) foretellMode(device bpf.Interface, xdpIsOurs bool) bpf.Mode {
	c := e.on("mode", device.Name)
	obstacle := ""
	switch {
	case !device.Ethernet:
		obstacle = "it has no Ethernet header"
	case xdpIsOurs:
		obstacle = "our other daemon has its XDP hook"
	case device.XDP != 0:
		obstacle = fmt.Sprintf("another XDP program (id %d) is loaded", device.XDP)
	}
	driver := driverOf(device)
	native, known := hasNativeXDP(device, driver)
	switch {
	case e.Attach != bpf.Auto && !e.Attach.IsXDP():
		c.ok(fmt.Sprintf("it will be %s, as configured", e.Attach))
	case obstacle != "" && e.Attach == bpf.Auto:
		c.ok(obstacle + ", so it will be TC")
		return bpf.TC
	case obstacle != "":
		c.add(Fault, fmt.Sprintf("%s, so attach = %q cannot work", obstacle, e.Attach), autoFix)
	case e.Attach == bpf.Generic:
		c.ok("it will be generic XDP, as configured")
	case !known:
		c.add(Unknown, fmt.Sprintf("this kernel does not say whether the driver %q has native XDP", driver), "start the daemon, and run this again")
	case native:
		c.ok(fmt.Sprintf("the driver %s has native XDP; the first attachment may bounce the link", driver))
	case e.Attach == bpf.Native:
		c.add(Fault, fmt.Sprintf("the driver %s has no native XDP", driver), autoFix)
	default:
		c.add(Warning, fmt.Sprintf("the driver %s has no native XDP, so it will be generic XDP, which is slower and turns GRO off", driver), slowerFix)
	}
	return e.Attach
}

func driverOf(device bpf.Interface) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer unix.Close(fd)
	info, err := unix.IoctlGetEthtoolDrvinfo(fd, device.Name)
	if err != nil {
		return ""
	}
	return unix.ByteSliceToString(info.Driver[:])
}

// knownDrivers answers for kernels before 6.3, which cannot be asked.
var knownDrivers = map[string]bool{
	"igb": true, "igc": true, "ixgbe": true, "i40e": true, "ice": true, "mlx4_en": true, "mlx5_core": true, "bnxt_en": true, "virtio_net": true, "veth": true,
	"e1000": false, "e1000e": false, "r8169": false, "tg3": false, "bridge": false, "macvlan": false, "802.1Q VLAN Support": false,
}

func hasNativeXDP(device bpf.Interface, driver string) (native, known bool) {
	// From linux/netdev.h.
	const getDevice, attrIndex, attrXDPFeatures, featureBasic = 1, 1, 3, 1
	if family, err := netlink.GenlFamilyGet("netdev"); err == nil {
		request := nl.NewNetlinkRequest(int(family.ID), 0)
		request.AddData(&nl.Genlmsg{Command: getDevice, Version: 1})
		request.AddData(nl.NewRtAttr(attrIndex, nl.Uint32Attr(uint32(device.Index))))
		if answers, err := request.Execute(unix.NETLINK_GENERIC, 0); err == nil && len(answers) == 1 {
			attrs, _ := nl.ParseRouteAttrAsMap(answers[0][nl.SizeofGenlmsg:]) // then it has no features
			if features := attrs[attrXDPFeatures].Value; len(features) == 8 {
				return binary.NativeEndian.Uint64(features)&featureBasic != 0, true
			}
		}
	}
	native, known = knownDrivers[driver]
	return native, known
}

// isEnslaved reports a port of a bridge or bond, whose own IP settings do not count.
func isEnslaved(device bpf.Interface) bool {
	link, err := netlink.LinkByIndex(device.Index)
	return err == nil && link.Attrs().MasterIndex != 0
}

// packaged reports that systemd will mount a folder for pins when a daemon starts.
func packaged() bool {
	return slices.ContainsFunc([]string{"/lib", "/usr/lib"}, func(lib string) bool {
		_, err := os.Stat(lib + "/systemd/system/run-routeproof-bpf.mount")
		return err == nil
	})
}

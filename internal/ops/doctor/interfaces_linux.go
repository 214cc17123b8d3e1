package doctor

import (
	"errors"
	"fmt"
	"net"
	"path"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// maxMatches is how many of a pattern's interfaces are examined: a BNG has thousands, all alike.
const maxMatches = 8

func (e *exam) checkPorts() {
	if len(e.Ports) == 0 {
		return
	}
	var attached []bpf.Attachment
	if c := e.on("pins", ""); e.PinDir != bpf.NoPins {
		if _, err := bpf.PinDir(e.PinDir); err == nil {
			c.ok("programs stay attached across restarts")
		} else if e.PinDir != "" || !packaged() {
			c.explained(Warning, err.Error(), "set pin_dir")
		}
		attached, _ = bpf.Attached(e.PinDir) // without privileges, modes are foretold instead
	}
	all, _ := net.Interfaces() // then no pattern matches
	for _, port := range e.Ports {
		names := []string{port.Name}
		if strings.ContainsAny(port.Name, "*?[") {
			names = nil
			for _, i := range all {
				if matched, _ := path.Match(port.Name, i.Name); matched && i.Flags&net.FlagLoopback == 0 {
					names = append(names, i.Name)
				}
			}
		}
		if c := e.on("interface", port.Name); len(names) == 0 {
			c.add(Warning, "no interface matches it now", "correct the pattern, unless they come later")
		} else if len(names) > maxMatches {
			c.add(Unknown, fmt.Sprintf("%d interfaces match it, and %d were examined", len(names), maxMatches), "name one that differs from those")
		}
		for _, name := range names[:min(len(names), maxMatches)] {
			e.checkPort(port, name, attached)
		}
	}
}

func (e *exam) checkPort(port Port, name string, attached []bpf.Attachment) {
	c := e.on("interface", name)
	device, err := bpf.FindInterface(name)
	if errors.Is(err, bpf.ErrNoInterface) && e.Patient {
		c.explained(Warning, err.Error(), "")
		return
	} else if err != nil {
		c.explained(Fault, err.Error(), "correct its name")
		return
	}
	if link, err := net.InterfaceByIndex(device.Index); err == nil && link.Flags&net.FlagUp == 0 {
		c.add(Warning, "it is down", "ip link set "+name+" up")
	} else if err == nil && link.Flags&net.FlagRunning == 0 {
		c.add(Warning, "it has no carrier", "check the cable, and the other end")
	}
	if port.Own {
		e.on("mode", name).ok("the router's own traffic is stamped at TC")
		return
	}
	traffic := bpf.Arriving
	if e.role == config.Verifier {
		traffic = bpf.Forwarded
		if network.Sysctl("ipv4/conf/"+device.Name+"/forwarding") == "0" && network.Sysctl("ipv6/conf/all/forwarding") != "1" && !isEnslaved(device) {
			c.add(Warning, "forwarding is off, so what is stamped here goes nowhere", "sysctl -w net.ipv4.ip_forward=1, or for this machine's own traffic set own_traffic")
		}
	} else {
		e.checkBorder(device.Name)
	}
	var mode bpf.Mode
	ours := func(a bpf.Attachment) bool { return a.Index == device.Index }
	if i := slices.IndexFunc(attached, func(a bpf.Attachment) bool { return ours(a) && a.Traffic == traffic }); i >= 0 {
		mode = e.reportMode(device, attached[i].Mode)
	} else if slices.Contains(device.Holders(), e.role) {
		e.on("mode", name).add(Unknown, "the daemon is attached, but its link is not pinned where this user can see it", "its log gives the mode")
		mode = e.Attach
	} else {
		mode = e.foretellMode(device, slices.ContainsFunc(attached, func(a bpf.Attachment) bool { return ours(a) && a.Mode.IsXDP() }))
	}
	e.checkOffloads(port, device, mode)
}

// checkBorder says whether a prover vouches for the neighbours on an interface.
func (e *exam) checkBorder(name string) {
	switch c := e.on("border", name); {
	case e.BehindBorder != nil && *e.BehindBorder:
		c.ok("behind_border is set, so replies show that traffic arrives, and vouch for no neighbour")
	case e.BehindBorder == nil && !network.Forwards(name):
		c.add(Warning, "nothing that arrives here is forwarded, so this is taken for a server behind the border, and replies vouch for no neighbour",
			"set behind_border = true, or false if the neighbour is really at the other end of this link")
	default:
		c.ok("replies vouch for the neighbour that [[ingress]] names")
	}
}

// checkOffloads takes Auto for a mode that is not known.
func (e *exam) checkOffloads(port Port, device bpf.Interface, mode bpf.Mode) {
	c, on, before := e.on("offloads", device.Name), device.Offloads(), len(e.report.Findings)
	off := func(feature string) string { return "ethtool -K " + device.Name + " " + feature + " off" }
	atTC := mode == bpf.TC || mode == bpf.Clsact
	if on.LRO {
		c.add(Fault, "LRO merges packets before any program sees them", off("lro"))
	}
	if on.GRO && atTC && e.role == config.Verifier {
		c.ok("GRO merges packets before TC sees them, which only routes with runs can verify; the status shows which have them")
	}
	if on.StripsVLAN && port.ByVLAN && !atTC {
		c.add(Fault, "it strips VLAN tags before XDP sees them, so every neighbour would look wrong", off("rxvlan"))
	}
	if len(e.report.Findings) == before {
		c.ok("none is in the way")
	}
}

//go:build linux

package lab

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/lab/transit"
)

// How a Fault's share is drawn.
const (
	ByFlows   = "flows"
	ByPackets = "packets"
)

// A Fault is a way for e to misbehave.
type Fault struct {
	Kind  string
	Share float64
	// By is by default ByPackets for drop and bad-checksum, and else ByFlows.
	By string
}

// Faults lists the kinds of fault.
func Faults() []string {
	return slices.Sorted(slices.Values(append(transit.Kinds(), "insert", "bad-checksum", "echo", "none")))
}

// SetFault makes e misbehave in one way, in place of any other. It arranges the
// traffic and the settings that the fault needs, and undoes those of the last one.
func (l *Lab) SetFault(ctx context.Context, f Fault) error {
	if f.By == "" && (f.Kind == "drop" || f.Kind == "bad-checksum") {
		f.By = ByPackets
	}
	switch f.By = cmp.Or(f.By, ByFlows); {
	case !slices.Contains(Faults(), f.Kind):
		return config.Errorf("there is no fault %q; the kinds are %s", f.Kind, strings.Join(Faults(), ", "))
	case !(f.Share >= 0.01 && f.Share <= 1):
		return config.Errorf("--share is %v; give a share from 0.01 to 1, such as 0.5 for half", f.Share)
	case f.By != ByFlows && f.By != ByPackets:
		return config.Errorf("--by is %q; give flows or packets", f.By)
	}
	s, err := l.settings()
	if err := cmp.Or(l.checkUp(), err, f.fits(s)); err != nil {
		return err
	}
	err = errors.Join(l.stopTransit(), l.route("e", target, "r"), l.route("x", target, "dst"), l.OnLink("e", "r", removeFilters), l.stopEcho())
	if err := errors.Join(err, l.setSampling(ctx, f.Kind == "heavy-flows")); err != nil {
		return err
	}
	// The traffic comes last, so that the fault meets its flows from their first packet.
	if err := l.misbehave(ctx, s, f); err != nil {
		return err
	}
	return l.setTraffic(s, f.Kind)
}

// fits refuses a fault that could do nothing in such a lab.
func (f Fault) fits(s Settings) error {
	has := func(is func(Target) bool) bool { return slices.ContainsFunc(s.Targets(), is) }
	switch {
	case f.Kind == "too-big" && !has(func(t Target) bool { return t.Carrier == protocol.CarrierOption }):
		return config.Errorf("too-big works only against options; start the lab with --carrier option")
	case transit.NeedsRuns(f.Kind) && !has(func(t Target) bool { return t.Carrier != protocol.CarrierOption }):
		return config.Errorf("%s needs runs, and options have none; start the lab without --carrier option", f.Kind)
	case f.Kind == "bad-checksum" && !has(func(t Target) bool { return t.Host.Is4() }):
		return config.Errorf("bad-checksum needs IPv4, as IPv6 has no header checksum; start the lab without --ipv6")
	case f.Kind == "bad-checksum" && f.By == ByFlows:
		return config.Errorf("bad-checksum draws its share by packets; leave --by out")
	case f.Kind == "echo" && (f.Share < 1 || f.By == ByPackets):
		return config.Errorf("echo repeats all traffic; leave --share and --by out")
	}
	return nil
}

// misbehave lets the kernel do what it can, at any speed. The rest takes a process.
func (l *Lab) misbehave(ctx context.Context, s Settings, f Fault) error {
	switch {
	case f.Kind == "none":
		return nil
	case f.Kind == "insert-runs":
		return errors.Join(l.route("x", target, "r"), l.startTransit(f))
	case f.Kind == "insert":
		f.Kind = "divert"
		return errors.Join(l.route("x", target, "r"), l.misbehave(ctx, s, f))
	case f.Kind == "divert" && f.By == ByFlows:
		return l.divert(f.Share)
	case f.Kind == "drop" && f.By == ByPackets:
		return l.filter("e", "r", netlink.HANDLE_MIN_EGRESS, families(), f.Share, discard)
	case f.Kind == "bad-checksum":
		return l.filter("e", "r", netlink.HANDLE_MIN_EGRESS, []family{{}}, f.Share, damage)
	case f.Kind == "echo":
		return l.startEcho(ctx, s)
	}
	return l.startTransit(f)
}

// divert sends a share of flows to x.
func (l *Lab) divert(share float64) error {
	// The kernel takes weights from 1 to 256, and netlink gives them less one.
	weight := int(math.Round(256 * share))
	if weight == 256 {
		return l.route("e", target, "x")
	}
	return l.Do("e", func() (err error) {
		for _, f := range families() {
			err = errors.Join(err, netlink.RouteReplace(&netlink.Route{Dst: ipNet(f.prefix(target)), MultiPath: []*netlink.NexthopInfo{
				{Gw: f.address("x", "e").AsSlice(), Hops: weight - 1},
				{Gw: f.address("r", "e").AsSlice(), Hops: 256 - weight - 1},
			}}))
		}
		return err
	})
}

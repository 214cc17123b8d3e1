//go:build linux

package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/mmsg"
	"github.com/routeproof/routeproof/internal/testbed/lab/transit"
)

const (
	transitTable, detourTable = 100, 101
	transitName               = "transit"
)

// transitRules steer the prefix's traffic and the replies from beyond e into the
// transit table, and what the adversary marks to x. A table without a route,
// as after the adversary has ended, is passed over.
func transitRules() (rules []*netlink.Rule) {
	for _, f := range families() {
		add := func(table int, set func(*netlink.Rule)) {
			r := netlink.NewRule()
			r.Family, r.Table, r.Priority = mmsg.Family(f.prefix(target).Addr()), table, 100+len(rules)
			set(r)
			rules = append(rules, r)
		}
		add(transitTable, func(r *netlink.Rule) { r.IifName, r.Dst = Interface("v"), ipNet(f.prefix(target)) })
		add(transitTable, func(r *netlink.Rule) {
			r.IifName, r.IPProto, r.Dport = Interface("r"), unix.IPPROTO_UDP, netlink.NewRulePortRange(protocol.ReplyPort, protocol.ReplyPort)
		})
		add(detourTable, func(r *netlink.Rule) { r.Mark = transit.DetourMark })
	}
	return rules
}

// RunTransit is the adversary's process, which startTransit runs on e.
func RunTransit(ctx context.Context, kind string, share float64, byPacket bool, ready func()) error {
	if _, err := netlink.LinkByName(Interface("x")); err != nil {
		return errors.New("this runs only on node e of a lab; use \"routeproof lab fault\"")
	}
	options := transit.Options{Kind: kind, Share: share, ByPacket: byPacket, Verifier: []netip.Addr{Address("v", "e"), Address6("v", "e")}}
	return transit.Run(ctx, options, func() error {
		tun, err := netlink.LinkByName(transit.Device)
		if err != nil {
			return err
		}
		err = errors.Join(netlink.LinkSetTxQLen(tun, 20_000), netlink.LinkSetUp(tun))
		for _, f := range families() {
			all := ipNet(f.prefix(everywhere))
			err = errors.Join(err, netlink.RouteReplace(&netlink.Route{Table: detourTable, Dst: all, Gw: f.address("x", "e").AsSlice()}))
			if kind != transit.LabelECMP {
				err = errors.Join(err, netlink.RouteReplace(&netlink.Route{Table: transitTable, Dst: all, LinkIndex: tun.Attrs().Index}))
			} else if f.v6 {
				err = errors.Join(err, splitByLabel(tun))
			}
		}
		for _, rule := range transitRules() {
			if failed := netlink.RuleAdd(rule); !errors.Is(failed, unix.EEXIST) {
				err = errors.Join(err, failed)
			}
		}
		if err == nil {
			ready()
		}
		return err
	})
}

// splitByLabel gives e two equal-cost paths to r, the longer through the TUN
// device. The kernel picks between them by its default hash, which takes the flow label.
func splitByLabel(tun netlink.Link) error {
	return errors.Join(setSysctl(hashPolicy6, "0"), netlink.RouteReplace(&netlink.Route{Table: transitTable, Dst: ipNet(Prefix6), MultiPath: []*netlink.NexthopInfo{
		{Gw: Address6("r", "e").AsSlice()},
		{Gw: netip.MustParseAddr("fe80::1").AsSlice(), LinkIndex: tun.Attrs().Index},
	}}))
}

func (l *Lab) startTransit(f Fault) error {
	err := l.Spawn("e", transitName, "lab", "transit", f.Kind, strconv.FormatFloat(f.Share, 'g', -1, 64), fmt.Sprint(f.By == ByPackets))
	for deadline := time.Now().Add(readyWithin); err == nil && !strings.Contains(l.Log("e", transitName), "ready\n"); time.Sleep(10 * time.Millisecond) {
		if l.PID("e", transitName) == 0 || time.Now().After(deadline) {
			return l.failure(daemon{"e", transitName})
		}
	}
	return err
}

func (l *Lab) stopTransit() error {
	if err := l.stop("e", transitName); err != nil {
		return err
	}
	return l.Do("e", func() error {
		for _, rule := range transitRules() {
			_ = netlink.RuleDel(rule) // there is none unless an adversary ran
		}
		if len(families()) > 1 {
			_ = netlink.RouteDel(&netlink.Route{Table: transitTable, Dst: ipNet(Prefix6)}) // nor this, but for splitByLabel
			return setSysctl(hashPolicy6, sysctls6[hashPolicy6])
		}
		return nil
	})
}

//go:build linux

package bpf

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestAttach(t *testing.T) {
	s, e := newStamper(t, StampOptions{}), newExtractor(t, 1024)
	ns := Must(namespace.New())
	defer ns.Close()
	wantError := func(err error, text string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got error %v, want one with %q", err, text)
		}
	}
	wantMode := func(name string, ask, want Mode) {
		t.Helper()
		if got, err := s.Attach(Must(FindInterface(name)), ask); err != nil || got != want {
			t.Errorf("attach to %s as %s: %s, %v; want %s", name, ask, got, err, want)
		}
	}
	Check(t, namespace.Do(ns, func() error {
		for _, l := range []netlink.Link{
			&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "a"}, PeerName: "b"},
			&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge"}}, // has no native XDP
		} {
			if err := netlink.LinkAdd(l); err != nil {
				return err
			}
		}
		wantMode("a", Auto, Native)
		wantMode("b", Generic, Generic)
		_, err := s.Attach(Must(FindInterface("bridge")), Native)
		wantError(err, `set attach = "auto"`)
		wantMode("bridge", Auto, Generic)

		for _, name := range []string{"a", "b"} {
			before := Must(netlink.LinkByName(name)).Attrs().Xdp.ProgId
			_, err = e.Attach(Must(FindInterface(name)), Native)
			wantError(err, "another XDP program")
			if after := Must(netlink.LinkByName(name)).Attrs().Xdp.ProgId; after != before || before == 0 {
				t.Errorf("the program on %s went from %d to %d", name, before, after)
			}
		}
		_, err = FindInterface("eth9")
		wantError(err, "this machine has: lo, ")
		_, err = FindInterface("lo")
		wantError(err, "name an Ethernet interface")
		return nil
	}))
}

//go:build linux

package bpf

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestEveryProgramLoads(t *testing.T) {
	Kernel(t)
	Check(t, TryLoad())
}

// foreign is another owner's program. It counts its runs, and returns a verdict.
func foreign(t *testing.T, kind ebpf.ProgramType, verdict int32) (_ *ebpf.Program, runs func() uint64) {
	counter := Must(ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1}))
	spec := &ebpf.ProgramSpec{Type: kind, License: "MIT", Instructions: asm.Instructions{
		asm.LoadMapValue(asm.R1, counter.FD(), 0), asm.Mov.Imm(asm.R2, 1), asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, verdict), asm.Return(),
	}}
	if kind == ebpf.XDP {
		spec.Flags = unix.BPF_F_XDP_HAS_FRAGS
	}
	program := Must(ebpf.NewProgram(spec))
	t.Cleanup(func() { _, _ = program.Close(), counter.Close() })
	return program, func() (n uint64) { Check(t, counter.Lookup(uint32(0), &n)); return n }
}

func TestOtherProgramsStayAndStillRun(t *testing.T) {
	enter(t)
	p := newPair(t)
	bridged(t)
	send, tc, pins := sender(t, "wire"), tcMode(t, p.Stamper), bpffs(t)
	xdp, xdpRuns := foreign(t, ebpf.XDP, 2)
	first, firstRuns := foreign(t, ebpf.SchedCLS, -1)
	last, lastRuns := foreign(t, ebpf.SchedCLS, 0)
	for _, name := range []string{"in", "far"} {
		index := Must(FindInterface(name)).Index
		Check(t, errors.Join(netlink.LinkSetXdpFd(device(index), xdp.FD()), netlink.QdiscAdd(clsactOf(index))))
		for priority, program := range map[uint16]*ebpf.Program{1: first, 1000: first, 49152: last} {
			Check(t, netlink.FilterAdd(&netlink.BpfFilter{Fd: program.FD(), Name: "theirs", DirectAction: true, FilterAttrs: netlink.FilterAttrs{
				LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL, Handle: 1, Priority: priority,
			}}))
		}
	}
	theirs := Must(FindInterface("in")).XDP
	wantTheirs := func(when string) {
		t.Helper()
		before := [...]uint64{xdpRuns(), firstRuns(), lastRuns()}
		send(packet(9))
		eventually(t, when+": the other programs to run", func() bool {
			return xdpRuns() >= before[0]+2 && firstRuns() >= before[1]+4 && lastRuns() >= before[2]+2
		})
		if now := Must(FindInterface("in")).XDP; now != theirs {
			t.Errorf("%s: the XDP program went from %d to %d", when, theirs, now)
		}
	}
	Check(t, errors.Join(p.Persist(pins), p.prover.Persist(pins)))
	if states, _ := p.Sync(Placement{Inside: []string{"in"}, Mode: Native}); states[0].Err == nil || !strings.Contains(states[0].Err.Error(), "another XDP program") {
		t.Errorf("native: %v", states[0].Err)
	}
	for _, c := range [][2]Mode{{Auto, tc}, {Clsact, Clsact}} {
		modes := slices.Concat(synced(t)(p.Sync(Placement{Inside: []string{"in"}, Mode: c[0]})), synced(t)(p.prover.Sync([]string{"far"}, c[0])))
		if !slices.Equal(modes, []Mode{c[1], c[1]}) {
			t.Errorf("%s gave %v", c[0], modes)
		}
		setFilter(t, p.prover, 5000, secrets(pairSecrets)...)
		p.probe(t, c[0].String(), fragmentRoute, func() { send(packet(1)) })
		wantTheirs(c[0].String())
	}

	if _, err := Detach(pins); err == nil || !strings.Contains(err.Error(), "still runs") {
		t.Errorf("detached under a daemon: %v", err)
	}
	Check(t, errors.Join(p.Close(), p.prover.Close()))
	if removed := Must(Detach(pins)); len(removed) != 2 || len(Must(Attached(pins))) > 0 {
		t.Errorf("removed %+v", removed)
	}
	wantTheirs("after Detach")
}

// hookID names the link or the filter, which a swap keeps and a new attachment does not.
func hookID(s *Stamper) (id int) {
	for _, h := range s.links.held {
		if l, ok := h.hook.(*linkHook); ok {
			id += int(Must(l.link.Info()).ID)
		}
	}
	return id
}

func TestARestartSwapsTheProgram(t *testing.T) {
	pins := bpffs(t)
	enter(t)
	veth(t, "wire", "in")
	veth(t, "spare", "spare-peer")
	send := sender(t, "wire")
	start := func(mode Mode, names ...string) *Stamper {
		s := newStamper(t, StampOptions{})
		Check(t, errors.Join(s.Assign(netip.PrefixFrom(destination, 24), 1), s.Persist(pins)))
		synced(t)(s.Sync(Placement{Inside: names, Mode: mode}))
		eventually(t, "the new program to run", func() bool { send(packet(1)); return Must(s.Counters()).Stamped > 0 })
		return s
	}
	for _, mode := range []Mode{Native, Generic, TC, Clsact} {
		old := start(mode, "in", "spare")
		synced(t)(old.Sync(Placement{Inside: []string{"in"}, Mode: mode}))
		id := hookID(old)
		synced(t)(old.Sync(Placement{Inside: []string{"in", "spare"}, Mode: mode}))
		if states, _ := newStamper(t, StampOptions{}).Sync(Placement{Inside: []string{"in"}}); Refusal(states) == nil {
			t.Errorf("%s: a second verifier attached", mode)
		}
		Check(t, old.Close())
		if left := Must(Attached(pins)); len(left) != 2 {
			t.Fatalf("%s: a stopped daemon left %+v", mode, left)
		}
		next := start(mode, "in")
		if left := Must(Attached(pins)); hookID(next) != id || len(left) != 1 || left[0].Interface != "in" {
			t.Errorf("%s: link %d became %d, and there are %+v", mode, id, hookID(next), left)
		}
		Check(t, next.Close())
	}

	// Another release's link is replaced, and not reused.
	old := start(Native, "in")
	id, folder := hookID(old), old.links.pins
	Check(t, old.Close())
	pin := Must(filepath.Glob(folder + "/*"))[0]
	Check(t, os.Rename(pin, strings.Replace(pin, "/v1-", "/v0-", 1)))
	next := start(Auto, "in")
	if hookID(next) == id || len(Must(os.ReadDir(folder))) != 1 {
		t.Errorf("link %d was kept", id)
	}
	Check(t, next.Close())

	// Another namespace shares the bpffs, with the same indexes, and then goes.
	other := Must(namespace.New())
	Check(t, namespace.Do(other, func() error {
		veth(t, "wire", "in")
		s := newStamper(t, StampOptions{})
		Check(t, s.Persist(pins))
		synced(t)(s.Sync(Placement{Inside: []string{"in"}}))
		return s.Close()
	}))
	if removed := Must(Detach(pins)); len(removed) != 1 || Must(FindInterface("in")).XDP != 0 || len(Must(filepath.Glob(pins+"/netns-*/*"))) != 1 {
		t.Errorf("removed %+v", removed)
	}
	if qdiscs := Must(netlink.QdiscList(nil)); slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
		t.Errorf("left %v", qdiscs)
	}
	Check(t, other.Close())
	eventually(t, "its pin to be swept", func() bool { Must(Detach(pins)); return len(Must(filepath.Glob(pins+"/netns-*"))) == 0 })
}

func TestWithoutABPFFSLinksGoWithTheProcess(t *testing.T) {
	enter(t)
	veth(t, "wire", "in")
	s := newStamper(t, StampOptions{})
	if err := s.Persist(t.TempDir()); err == nil || !strings.Contains(err.Error(), "mount -t bpf") {
		t.Error(err)
	}
	synced(t)(s.Sync(Placement{Inside: []string{"in"}}))
	Check(t, s.Close())
	eventually(t, "the link to go", func() bool { return Must(FindInterface("in")).XDP == 0 })

	// Told not to pin, a daemon still takes over a filter that was left, and removes it in the end.
	for i, pinDir := range []string{t.TempDir(), NoPins} {
		s = newStamper(t, StampOptions{})
		_ = s.Persist(pinDir)
		synced(t)(s.Sync(Placement{Inside: []string{"in"}, Mode: Clsact}))
		Check(t, s.Close())
		if left := Must(leftFilters()); len(left) != 1-i {
			t.Errorf("with pins in %s, %d filters are left", pinDir, len(left))
		}
	}
}

func TestInterfacesComeAndGo(t *testing.T) {
	enter(t)
	s := newStamper(t, StampOptions{})
	Check(t, s.Assign(netip.PrefixFrom(destination, 24), 1))
	for _, mode := range []Mode{Auto, TC, Clsact} {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		steps := []func([]Attachment) bool{
			func(states []Attachment) bool {
				veth(t, "wire", "eth1")
				veth(t, "ppp7", "peer")
				return len(states) == 1 && errors.Is(states[0].Err, ErrNoInterface) && Refusal(states) == nil
			},
			func(states []Attachment) bool {
				Check(t, netlink.LinkDel(Must(netlink.LinkByName("ppp7"))))
				// One comes back under the same index, before the next look.
				attrs := netlink.NewLinkAttrs()
				attrs.Name, attrs.Index = "eth1", Must(FindInterface("eth1")).Index
				Check(t, netlink.LinkDel(device(attrs.Index)))
				again := netlink.NewVeth(attrs)
				again.PeerName = "wire"
				Check(t, netlink.LinkAdd(again))
				up(t, "eth1", "wire")
				return len(synced(t)(states, nil)) == 2
			},
			func(states []Attachment) bool {
				send, before := sender(t, "wire"), Must(s.Counters()).Stamped
				eventually(t, "stamping", func() bool { send(packet(1)); return Must(s.Counters()).Stamped > before })
				Check(t, netlink.LinkDel(Must(netlink.LinkByName("eth1"))))
				cancel()
				return len(synced(t)(states, nil)) == 1 && states[0].Fresh && len(s.links.held) == 1
			},
		}
		Check(t, FollowInterfaces(ctx, func() {
			if states := Must(s.Sync(Placement{Inside: []string{"eth1", "ppp*"}, Mode: mode})); !steps[0](states) {
				t.Fatalf("%s, with %d steps to go: %+v", mode, len(steps), states)
			}
			steps = steps[1:]
		}))
		if len(steps) > 0 {
			t.Fatalf("%s: %d steps were not taken", mode, len(steps))
		}
	}
}

func TestNoPacketIsStampedTwice(t *testing.T) {
	enter(t)
	bridged(t)
	states := Must(newStamper(t, StampOptions{}).Sync(Placement{Inside: []string{"in", "bridge"}}))
	if err := Refusal(states); err == nil || !strings.Contains(err.Error(), "attach to bridge: its packets also pass in") || states[0].Err != nil {
		t.Errorf("%+v", states)
	}
}

// On one interface, the prover must read a neighbour's ID before the verifier overwrites it.
func TestProverComesBeforeVerifier(t *testing.T) {
	enter(t)
	p := newPair(t)
	veth(t, "wire", "in")
	send := sender(t, "wire")
	for _, mode := range []Mode{Auto, TC, Clsact} {
		for _, proverFirst := range []bool{true, false} {
			verifier := func() { synced(t)(p.Sync(Placement{Inside: []string{"in"}, Mode: mode})) }
			if !proverFirst {
				verifier()
			}
			synced(t)(p.prover.Sync([]string{"in"}, mode))
			verifier()

			before := Must(p.Counters()).Stamped
			for _, id := range tagNumber(p.next).Fragments() {
				send(withID(packet(1), id))
			}
			p.next++
			eventually(t, "six stamped packets", func() bool { return Must(p.Counters()).Stamped == before+6 })
			if n := recognized(t, p.prover, p.next); n != 1 || !slices.Equal(Must(FindInterface("in")).Holders(), []string{"verifier", "prover"}) {
				t.Errorf("%s, prover first %v: it recognized %d", mode, proverFirst, n)
			}
			synced(t)(p.prover.Sync(nil, mode))
			synced(t)(p.Sync(Placement{}))
		}
	}
}

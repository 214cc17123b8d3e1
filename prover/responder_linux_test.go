package prover

import (
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/secrets/keyring"
	"github.com/routeproof/routeproof/internal/sys/namespace"
	"github.com/routeproof/routeproof/internal/testbed/footprint"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/prover/internal/replies"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// testResponder replies into a namespace of its own. next gives it one more probe.
func testResponder(t *testing.T) (r *responder, next func(at time.Duration)) {
	Kernel(t)
	ns := Must(namespace.New())
	defer ns.Close()
	var sender *replies.Sender
	Check(t, namespace.Do(ns, func() (err error) {
		if sender, err = replies.NewSender(loopback, netip.IPv6Unspecified()); err != nil {
			return err
		}
		return netlink.LinkSetUp(Must(netlink.LinkByName("lo")))
	}))
	filters := new(footprint.Filters)
	p := &prover{keyring: keyring.New(keyring.Options{Dir: t.TempDir(), MaxSecrets: 1 << 21, FalsePositive: 0.01, Filters: filters})}
	t.Cleanup(func() { _, _, _ = sender.Close(), p.keyring.Close(), filters.Close() })
	p.ingress.Store(&ingress{known: map[int]bool{0: true}})
	p.replyDelay.Store(int64(time.Second))
	g := protocol.Grant{Seed: protocol.NewKey(), Count: maxPending + 64, ReturnPrefix: netip.PrefixFrom(loopback, 32), Expires: time.Now().Add(time.Hour)}
	Check(t, p.keyring.Install([]protocol.Grant{g}, time.Now()))

	r = newResponder(p, sender)
	tuples, i := protocol.NewExpander(g), uint32(0)
	return r, func(at time.Duration) {
		tag := tuples.Tuple(i).Tag(loopback)
		r.take(bpf.Hit{Secret: tag.Secret, Masked: tag.Masked, Time: at, Source: loopback, Destination: loopback})
		i++
	}
}

func TestNoAllocationPerReply(t *testing.T) {
	r, next := testResponder(t)
	allocs := testing.AllocsPerRun(100, func() {
		for range keyring.MaxBatch {
			next(0)
		}
		Check(t, r.flush())
	})
	if sent := r.counts.replied.Load(); allocs > 0 || sent != 101*keyring.MaxBatch {
		t.Errorf("%v allocations a batch, %d replies", allocs, sent)
	}
}

func TestDelaysAreSpreadAndOverloadIsShedAndReported(t *testing.T) {
	r, next := testResponder(t)
	for range maxPending + 64 {
		next(0)
	}
	report := r.outages.take(0)
	if shed := r.counts.shed.Load(); shed != 64 || len(report) != 1 || report[0].Cause != portal.Overload {
		t.Errorf("%d shed, outages %+v", shed, report)
	}
	var tenths [10]int
	for r.queue.Len() > 0 {
		tenths[10*(r.queue.Pop().Due-minDelay)/(time.Second-minDelay)]++
	}
	for _, n := range tenths {
		if n < maxPending*97/1000 || n > maxPending*103/1000 {
			t.Fatalf("delays by tenths of their range: %v", tenths)
		}
	}
}

func TestOnlyAProverAtTheBorderVouches(t *testing.T) {
	tuple := protocol.NewExpander(protocol.Grant{Seed: protocol.NewKey(), Count: 1}).Tuple(0)
	for _, behind := range []bool{false, true} {
		r := newResponder(new(prover), nil)
		r.replyDelay.Store(int64(time.Second))
		r.ingress.Store(newIngress(&Config{behindBorder: &behind, ingress: []ingressFile{{Interface: "eth0", Neighbor: 64497}}}, map[string]int{"eth0": 2}))
		for _, predecessor := range []uint32{64497, 64510} {
			r.answer(&bpf.Hit{Interface: 2, Source: loopback, Destination: loopback}, &keyring.Claim{Tuple: tuple, Predecessor: predecessor})
			reply := r.queue.Pop().Payload
			if seen, ok := reply.Open(&tuple); !ok || seen.Unvouched != behind || seen.FromPredecessor != (behind || predecessor == 64497) || r.ingress.Load().anyNeighbor != behind {
				t.Errorf("behind = %v, for AS%d: %+v", behind, predecessor, seen)
			}
		}
	}
}

func TestTheMostSpecificIngressRuleNamesTheNeighbor(t *testing.T) {
	mac := [6]byte{2, 0, 0, 0, 0, 1}
	in := ingress{rules: map[port]uint32{
		{ifindex: 2}: 1, {ifindex: 2, vlan: [2]uint16{7}}: 2, {ifindex: 2, vlan: [2]uint16{7, 9}}: 3, {ifindex: 2, mac: mac}: 4, {ifindex: 3, mac: mac}: 5,
	}}
	for want, hit := range []bpf.Hit{
		{Interface: 3},
		{Interface: 2, VLAN: [2]uint16{8}},
		{Interface: 2, VLAN: [2]uint16{7, 8}},
		{Interface: 2, VLAN: [2]uint16{7, 9}},
		{Interface: 2, VLAN: [2]uint16{7, 9}, SourceMAC: mac},
		{Interface: 3, SourceMAC: mac},
	} {
		if got := in.neighbor(&hit); got != uint32(want) {
			t.Errorf("%+v: AS%d, want AS%d", hit, got, want)
		}
	}
}

func TestAReplyDescribesThePacket(t *testing.T) {
	tuple := protocol.NewExpander(protocol.Grant{Seed: protocol.NewKey(), Count: 1}).Tuple(0)
	content := protocol.Content{Destination: netip.MustParseAddr("198.51.100.9"), Protocol: 6, Port: 443, Payload: protocol.Payload{1, 2, 3}}
	r := newResponder(new(prover), nil)
	r.replyDelay.Store(int64(time.Second))
	r.ingress.Store(&ingress{known: map[int]bool{0: true}})
	for _, whole := range []bool{false, true} {
		r.answer(&bpf.Hit{
			Source: loopback, Destination: content.Destination, Protocol: content.Protocol, Port: content.Port, Payload: content.Payload,
			TTL: 57, Whole: whole, Damaged: !whole,
		}, &keyring.Claim{Tuple: tuple})
		reply, want := r.queue.Pop().Payload, protocol.Detail{Whole: whole, Damaged: !whole, TTL: 57, Digest: tuple.Digest(content)}
		if seen, _ := reply.Open(&tuple); !seen.Full || seen.Detail != want {
			t.Errorf("got %+v, want %+v", seen, want)
		}
	}
}

func TestTheNeighborIsNamedOnlyIfAllowedAndSeen(t *testing.T) {
	tuple := protocol.NewExpander(protocol.Grant{Seed: protocol.NewKey(), Count: 1}).Tuple(0)
	for _, c := range []struct {
		allowed, behind bool
		want            uint32
	}{{}, {allowed: true, want: 64510}, {allowed: true, behind: true}} {
		r := newResponder(new(prover), nil)
		r.replyDelay.Store(int64(time.Second))
		cfg := &Config{nameNeighbor: c.allowed, behindBorder: &c.behind, ingress: []ingressFile{{Interface: "eth0", Neighbor: 64510}}}
		r.ingress.Store(newIngress(cfg, map[string]int{"eth0": 2}))
		r.answer(&bpf.Hit{Interface: 2, Source: loopback, Destination: loopback}, &keyring.Claim{Tuple: tuple, Predecessor: 64497})
		reply := r.queue.Pop().Payload
		if seen, ok := reply.Open(&tuple); !ok || seen.Neighbor != c.want {
			t.Errorf("%+v: %+v", c, seen)
		}
	}
}

package verifier

import (
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/routeproof/routeproof/internal/sys/namespace"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestDropsAfterTheEgressProgramAreFound(t *testing.T) {
	const (
		tight = "root tbf rate 8kbit burst 1000 limit 500"
		ifb   = "ip link add ifb9 up type ifb; tc qdisc add dev ifb9 " + tight + "; tc qdisc add dev up0 clsact; tc filter add dev up0 %s u32 match u32 0 0 action mirred egress redirect dev ifb9"
	)
	// A tenth of the packets go to port 9.
	for name, c := range map[string]struct {
		setUp             string
		whole, worstClass bool // loses most of its packets
	}{
		"no queue":            {"true", false, false},
		"a full queue":        {"tc qdisc add dev up0 " + tight, true, true},
		"a deep queue":        {"tc qdisc add dev up0 root tbf rate 8kbit burst 1000 limit 1000000", true, true},
		"an ifb shaper":       {fmt.Sprintf(ifb, "egress"), true, true},
		"an ifb for arrivals": {fmt.Sprintf(ifb, "ingress"), false, false},
		"a class": {"tc qdisc add dev up0 root handle 1: htb; tc class add dev up0 parent 1: classid 1:9 htb rate 8kbit burst 100 cburst 100;" +
			"tc qdisc add dev up0 parent 1:9 pfifo limit 2; tc filter add dev up0 parent 1: u32 match ip dport 9 0xffff flowid 1:9", false, true},
	} {
		t.Run(name, func(t *testing.T) {
			Kernel(t)
			Tools(t, "ip", "tc")
			runtime.LockOSThread() // the thread ends with the test
			ns := Must(namespace.New())
			defer ns.Close()
			Check(t, netns.Set(ns))
			script := "ip link add up0 up type veth peer far; ip link set far up; ip address add 192.0.2.1/24 dev up0; ip neighbour add 192.0.2.2 lladdr 2:0:0:0:0:1 dev up0;"
			if out, err := exec.Command("sh", "-ec", script+c.setUp).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			conn := Must(net.ListenPacket("udp4", ":0"))
			defer conn.Close()
			Check(t, conn.(*net.UDPConn).SetWriteBuffer(1<<20))
			var w queueWatch
			for second := range time.Duration(2) {
				for i := range 100 {
					Must(conn.WriteTo(make([]byte, 200), &net.UDPAddr{IP: net.IPv4(192, 0, 2, 2), Port: 9 + i%10}))
				}
				w.look(Must(netlink.LinkList()), Must(netlink.QdiscList(nil)), second*time.Second)
			}
			if got := w.dropsOn(Must(net.InterfaceByName("up0")).Index); (got.Share > 0.5) != c.whole || (got.ClassShare > 0.5) != c.worstClass {
				t.Errorf("%+v", got)
			}
		})
	}
}

package operator

import (
	"encoding/json"
	"slices"
	"sync"
	"syscall"

	"github.com/routeproof/routeproof/e2e/internal/multihomed"
	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// ip adds a route or a rule.
func ip(node *multihomed.Node, object, what string) (undo func()) {
	node.Sh("ip %s add %s", object, what)
	return func() { node.Sh("ip %s del %s", object, what) }
}

// nft adds a table that has one chain with one rule.
func nft(node *multihomed.Node, table, chain, rule string) (undo func()) {
	node.Sh("nft add table ip %s { chain only { type %s ; %s ; } ; }", table, chain, rule)
	return func() { node.Sh("nft delete table ip %s", table) }
}

func drop(node *multihomed.Node, match string) (undo func()) {
	return nft(node, "loss", "filter hook forward priority 0", match+" drop")
}

// shape limits the rate of an interface, behind a queue of some packets.
func shape(node *multihomed.Node, device string, bitRate, packets int) (undo func()) {
	node.Sh("tc qdisc add dev %s root handle 1: tbf rate %d burst 3000 limit 3000", device, bitRate)
	node.Sh("tc qdisc add dev %s parent 1: pfifo limit %d", device, packets)
	return func() { node.Sh("tc qdisc del dev %s root", device) }
}

// dropped is the share of packets that a queue of shape has dropped.
func dropped(node *multihomed.Node, device string) float64 {
	var queues []struct{ Packets, Drops float64 }
	Check(node.T, json.Unmarshal([]byte(node.Sh("tc -json -statistics qdisc show dev %s root", device)), &queues))
	return queues[0].Drops / (queues[0].Packets + queues[0].Drops)
}

func undoAll(steps ...func()) func() {
	return func() {
		for _, undo := range slices.Backward(steps) {
			undo()
		}
	}
}

func cut(node *multihomed.Node, device string) (undo func()) {
	node.Sh("ip link set %s down", device)
	return func() { node.Sh("ip link set %s up", device) }
}

func shutDown(node, neighbour *multihomed.Node) (undo func()) {
	sessions := `"` + neighbour.Name + `*"`
	node.Birdc("disable", sessions)
	return func() { node.Birdc("enable", sessions) }
}

// viaBackup sends the packets that an ip rule selects out of the backup uplink.
func (l *lab) viaBackup(selector string) (undo func()) {
	return undoAll(ip(l.Edge, "route", multihomed.Prefix+" table 100 via "+l.Backup.Toward(l.Edge)), ip(l.Edge, "rule", selector+" lookup 100"))
}

// failedOver is the right result while the primary uplink is out of use.
func (l *lab) failedOver() result {
	if l.Feed == multihomed.Static {
		return unverified.or(onBackup)
	}
	return onBackup
}

func stop(node *multihomed.Node, signal syscall.Signal, roles ...string) (start func()) {
	node.Stop(signal, roles...)
	return func() {
		for _, role := range roles {
			node.Start(role)
		}
	}
}

// siteStops stops the second site's provers and portal all at once.
func siteStops(l *lab, signal syscall.Signal) (start func()) {
	var stopping sync.WaitGroup
	starts := make([]func(), 3)
	stopping.Go(func() { starts[0] = stop(l.Border1, signal, config.Prover) })
	stopping.Go(func() { starts[1] = stop(l.Border2, signal, config.Prover) })
	stopping.Go(func() { starts[2] = stop(l.Server, signal, config.SetupServer) })
	stopping.Wait()
	return undoAll(starts...)
}

package verifier

import (
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/probe/engine"
)

// A queue with at least leastBacklog packets, which would take longer than longWait to send, makes replies late.
const (
	leastBacklog = 8
	longWait     = time.Second
)

// A queue is an interface, or with a handle one of its traffic classes.
type queue struct {
	index  int
	handle uint32
}

type queueCount struct{ sent, dropped, backlog, bytes uint64 }

// A queueWatch finds the packets that are lost after the egress program has seen them.
type queueWatch struct {
	at      time.Duration
	counts  map[queue]queueCount
	devices []netlink.Link
	qdiscs  []netlink.Qdisc
	drops   map[int]engine.Drops // by interface, since the look before
}

func (w *queueWatch) look(devices []netlink.Link, qdiscs []netlink.Qdisc, now time.Duration) {
	before, elapsed := w.counts, now-w.at
	*w = queueWatch{now, map[queue]queueCount{}, devices, qdiscs, map[int]engine.Drops{}}
	for _, device := range devices {
		if s := device.Attrs().Statistics; s != nil {
			w.counts[queue{index: device.Attrs().Index}] = queueCount{sent: s.TxPackets, dropped: s.TxDropped + s.TxErrors, bytes: s.TxBytes}
		}
	}
	for _, q := range qdiscs {
		w.count(q)
	}
	for q, count := range w.counts {
		last, known := before[q]
		dropped, sent := float64(count.dropped-min(last.dropped, count.dropped)), float64(count.sent-min(last.sent, count.sent))
		if count.backlog >= leastBacklog && float64(count.backlog) > sent*float64(longWait)/float64(elapsed) {
			dropped, sent = dropped+sent+1, 0 // a packet that is late is as good as lost
		}
		if !known || dropped == 0 {
			continue
		}
		d, share := engine.Drops{PerSecond: dropped / elapsed.Seconds()}, dropped/(dropped+sent)
		if d.ClassShare = share; q.handle == 0 {
			d.Share, d.MeanLength = share, float64(count.bytes-min(last.bytes, count.bytes))/max(sent, 1)
		}
		w.drops[q.index] = worse(w.drops[q.index], d)
	}
}

// count adds a qdisc's counters to its interface's. A root qdisc counts its children's drops too.
func (w *queueWatch) count(q netlink.Qdisc) {
	a := q.Attrs()
	if a.Statistics == nil || a.Statistics.Queue == nil || a.Statistics.Queue.Drops+a.Statistics.Queue.Qlen == 0 {
		return
	}
	// A clsact qdisc counts the drops of its egress and ingress filters as one.
	if a.Parent != netlink.HANDLE_ROOT && (q.Type() != "clsact" || len(egressActions(q)) == 0) {
		return
	}
	whole := w.counts[queue{index: a.LinkIndex}]
	w.counts[queue{index: a.LinkIndex}] = queueCount{whole.sent, whole.dropped + uint64(a.Statistics.Queue.Drops), whole.backlog + uint64(a.Statistics.Queue.Qlen), whole.bytes}
	if !slices.Contains([]string{"htb", "hfsc", "prio", "drr", "ets", "qfq"}, q.Type()) {
		return
	}
	classes, _ := netlink.ClassList(deviceAt(a.LinkIndex), 0) // then the whole must do
	for _, class := range classes {
		if s := class.Attrs().Statistics; s != nil && s.Basic != nil && s.Queue != nil {
			w.counts[queue{a.LinkIndex, class.Attrs().Handle}] = queueCount{sent: uint64(s.Basic.Packets), dropped: uint64(s.Queue.Drops), backlog: uint64(s.Queue.Qlen)}
		}
	}
}

func worse(a, b engine.Drops) engine.Drops {
	if b.Share > a.Share {
		a, b = b, a
	}
	a.ClassShare, a.PerSecond = max(a.ClassShare, b.ClassShare), max(a.PerSecond, b.PerSecond)
	return a
}

// dropsOn returns the worst of an interface and those that carry its packets: the parent of a VLAN,
// the ports of a bond or a bridge, and an ifb device that its egress filters hand them to.
func (w *queueWatch) dropsOn(index int) engine.Drops {
	worst := w.drops[index]
	if len(w.drops) == 0 {
		return worst
	}
	for _, device := range w.devices {
		switch d := device.Attrs(); {
		case d.MasterIndex == index:
			worst = worse(worst, w.dropsOn(d.Index))
		case d.Index == index && d.NetNsID < 0 && slices.Contains([]string{"vlan", "macvlan", "ipvlan"}, device.Type()):
			worst = worse(worst, w.dropsOn(d.ParentIndex))
		case device.Type() == "ifb" && w.drops[d.Index].PerSecond > 0 && w.redirects(index, d.Index):
			worst = worse(worst, w.drops[d.Index])
		}
	}
	return worst
}

func (w *queueWatch) redirects(from, to int) bool {
	return slices.ContainsFunc(w.qdiscs, func(q netlink.Qdisc) bool {
		return q.Attrs().LinkIndex == from && slices.ContainsFunc(egressActions(q), func(action netlink.Action) bool {
			mirred, ok := action.(*netlink.MirredAction)
			return ok && mirred.MirredAction == netlink.TCA_EGRESS_REDIR && mirred.Ifindex == to
		})
	})
}

func deviceAt(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// egressActions returns those of the filters on a qdisc that packets pass on their way out.
func egressActions(q netlink.Qdisc) (actions []netlink.Action) {
	parent := q.Attrs().Handle
	if q.Type() == "clsact" {
		parent = netlink.HANDLE_MIN_EGRESS
	} else if q.Type() == "ingress" {
		return nil
	}
	filters, _ := netlink.FilterList(deviceAt(q.Attrs().LinkIndex), parent) // not every qdisc has any
	for _, f := range filters {
		switch f := f.(type) {
		case *netlink.U32:
			actions = append(actions, f.Actions...)
		case *netlink.MatchAll:
			actions = append(actions, f.Actions...)
		case *netlink.Flower:
			actions = append(actions, f.Actions...)
		case *netlink.FwFilter:
			actions = append(actions, f.Actions...)
		}
	}
	return actions
}

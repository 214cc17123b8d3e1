package distinguish

import (
	"encoding/binary"
	"time"

	"github.com/routeproof/routeproof/internal/probe/frame"
)

// mtu is that of the lab's links. A longer packet is a merged one.
const mtu = 1500

// A Run is a head and the packets that continue it, as the transit saw them. A
// packet that nothing continues is a run of one.
type Run struct {
	// These are the head's. ID is its fragment, or the start of its whole tag.
	Time   time.Duration
	Flow   frame.Key
	ID     uint16
	Length int
	Tag    []byte
	// Gap is the time since the route's packet before, and Pause that since the flow's.
	Gap, Pause time.Duration
	// Packets counts a merged packet as its segments, and Merged those of the head.
	Packets, Merged int
	// Lasts is the time from the head to the last packet, and Slowest the longest step in that.
	Lasts, Slowest time.Duration
	// Probe is set if the head carries part of a probe, and Starts if that is the first part.
	Probe, Starts bool
}

// Continues reports whether a packet belongs to the same run as the one
// before it in its flow, whose ID or flow label was last.
func Continues(p frame.Packet, last uint16) bool {
	if !p.V6() {
		last++
	}
	return p.Tags == 0 && p.Fragment() == last
}

// A Trace is the runs of one route, in the order of their heads.
type Trace struct {
	Runs []Run

	last  time.Duration
	flows map[frame.Key]flowEnd
}

// A flowEnd is the last packet of a flow.
type flowEnd struct {
	run      int
	fragment uint16
}

// Add takes the route's next packet.
func (t *Trace) Add(p frame.Packet, at time.Duration) {
	if t.flows == nil {
		t.flows, t.last = map[frame.Key]flowEnd{}, at
	}
	key, segments := p.Key(), (len(p.IP)+mtu-1)/mtu
	end, known := t.flows[key]
	var pause time.Duration
	if known {
		pause = at - t.Runs[end.run].Time - t.Runs[end.run].Lasts
	}
	if known && Continues(p, end.fragment) {
		r := &t.Runs[end.run]
		r.Packets, r.Lasts, r.Slowest = r.Packets+segments, at-r.Time, max(r.Slowest, pause)
	} else {
		r := Run{Time: at, Flow: key, ID: p.Fragment(), Length: len(p.IP), Gap: at - t.last, Pause: pause, Packets: segments, Merged: segments}
		if p.Tags > 0 {
			r.Tag = append(r.Tag, p.Tag(0)...)
			r.ID = binary.BigEndian.Uint16(r.Tag)
		}
		end.run, t.Runs = len(t.Runs), append(t.Runs, r)
	}
	t.flows[key], t.last = flowEnd{end.run, p.Fragment()}, at
}

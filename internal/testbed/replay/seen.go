package replay

import (
	"encoding/binary"
	"time"

	"github.com/bits-and-blooms/bloom/v3"

	"github.com/routeproof/routeproof/internal/probe/frame"
)

const (
	// A packet is remembered for at least seenFor, or seenPackets if those come sooner.
	seenFor     = time.Second
	seenPackets = 1 << 17
	// seenFalsePositive keeps the packets that are wrongly taken for a copy under one in a million.
	seenFalsePositive = 1e-7
	// seenBytes is how much after its IP header identifies a packet.
	seenBytes = 32
)

// seen recognizes a packet that a capture holds again from another point of its
// way, as "tcpdump -i any" on a router holds each as it enters and as it leaves.
// A sender may repeat a packet exactly, so one at the same point is no copy.
type seen struct {
	recent, older *bloom.BloomFilter
	packets       int // in recent
	since         time.Duration
}

func newSeen() seen {
	filter := bloom.NewWithEstimates(2*seenPackets, seenFalsePositive)
	return seen{recent: filter, older: filter.Copy()}
}

// isCopy takes the next packet, with the link headers and the interface that the capture gives it.
func (s *seen) isCopy(ip frame.Packet, link []byte, device int, now time.Duration) bool {
	if age := now - s.since; age >= seenFor || s.packets == seenPackets {
		if age >= 2*seenFor {
			s.recent.ClearAll()
		}
		*s = seen{recent: s.older.ClearAll(), older: s.recent, since: now}
	}
	content := append(make([]byte, 0, 256), ip.IP[:min(len(ip.IP), ip.Transport+seenBytes)]...)
	// Forwarding changes the TTL, and so IPv4's checksum.
	if ip.V6() {
		content[7] = 0
	} else {
		content[8], content[10], content[11] = 0, 0, 0
	}
	sighting := binary.AppendVarint(append(append(content, ip.HopLimit()), link...), int64(device))
	if s.has(content) && !s.has(sighting) {
		return true
	}
	s.recent.Add(content).Add(sighting)
	s.packets++
	return false
}

func (s *seen) has(key []byte) bool { return s.recent.Test(key) || s.older.Test(key) }

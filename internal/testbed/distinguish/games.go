package distinguish

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/probe/frame"
)

// A Packet is one stamped packet as the transit saw it.
type Packet struct {
	Time   time.Duration
	Flow   frame.Flow
	ID     uint16
	Length int
	// Probe is set for each fragment of a probe, and Starts for its first.
	Probe, Starts bool
}

// A Reply is one reply as the transit saw it, from the first or the second prover.
type Reply struct {
	Time   time.Duration
	Packet frame.IPv4
	Second bool
	// Delay is the time since its probe passed, which takes the secret to know.
	Delay time.Duration
}

// Probes tries to tell the packets that start a probe from filler. The other five
// fragments follow from the first, so they would not be independent samples.
func Probes(packets []Packet) Game {
	var classes [2][]int
	previous, place, last := make([]int, len(packets)), make([]float64, len(packets)), map[frame.Flow]int{}
	for i, p := range packets {
		if j, ok := last[p.Flow]; ok {
			previous[i], place[i] = j, place[j]+1
		} else {
			previous[i] = i
		}
		last[p.Flow] = i
		// A probe that the capture's start or end cuts off cannot be labelled.
		if p.Time < packets[0].Time+time.Second || p.Time > packets[len(packets)-1].Time-time.Second {
			continue
		}
		if p.Starts {
			classes[0] = append(classes[0], i)
		} else if !p.Probe {
			classes[1] = append(classes[1], i)
		}
	}
	wrong := mispredicted(packets)
	return play(classes, []feature{
		{"ID", func(i int) float64 { return float64(packets[i].ID) }},
		{"ID, low byte first", func(i int) float64 { return float64(bits.ReverseBytes16(packets[i].ID)) }},
		{"ID less the one before", func(i int) float64 { return float64(packets[i].ID - packets[i-1].ID) }},
		{"ID less the flow's last", func(i int) float64 { return float64(packets[i].ID - packets[previous[i]].ID) }},
		{"ID against a linear prediction", func(i int) float64 { return wrong[i] }},
		{"time since the packet before", func(i int) float64 { return float64(packets[i].Time - packets[i-1].Time) }},
		{"time since the flow's last", func(i int) float64 { return float64(packets[i].Time - packets[previous[i]].Time) }},
		{"time within 100 ms", func(i int) float64 { return float64(packets[i].Time % (100 * time.Millisecond)) }},
		{"size", func(i int) float64 { return float64(packets[i].Length) }},
		{"place in the flow", func(i int) float64 { return place[i] }},
		{"place in the flow, modulo 6", func(i int) float64 { return float64(int(place[i]) % 6) }},
	})
}

// Replies tries to tell two provers' replies apart, by every header field and by time.
func Replies(replies []Reply) Game {
	var classes [2][]int
	for i, r := range replies {
		if r.Second {
			classes[1] = append(classes[1], i)
		} else {
			classes[0] = append(classes[0], i)
		}
	}
	features := []feature{
		{"delay", func(i int) float64 { return float64(replies[i].Delay) }},
		{"time within 20 ms", func(i int) float64 { return float64(replies[i].Time % (20 * time.Millisecond)) }},
		{"time since the reply before", func(i int) float64 { return float64(replies[i].Time - replies[max(i-1, 0)].Time) }},
	}
	for _, field := range []struct {
		name         string
		offset, size int
	}{
		{"version and TOS", 0, 2}, {"length", 2, 2}, {"ID", 4, 2}, {"flags", 6, 2}, {"TTL", 8, 1}, {"header checksum", 10, 2},
		{"source", 12, 4}, {"source port", 20, 2}, {"destination port", 22, 2}, {"UDP length and checksum", 24, 4}, {"payload", 28, 4},
	} {
		features = append(features, feature{field.name, func(i int) float64 {
			var word [4]byte
			copy(word[:], replies[i].Packet[field.offset:][:field.size])
			return float64(binary.BigEndian.Uint32(word[:]))
		}})
	}
	return play(classes, features)
}

// Text is the game as a terminal shows it.
func (g Game) Text(first, second string) string {
	var out strings.Builder
	fmt.Fprintf(&out, "%d %s against %d %s\n", g.Samples[0], first, g.Samples[1], second)
	for _, r := range g.Results {
		fmt.Fprintf(&out, "  %-32s %+.3f (%+.3f to %+.3f)\n", r.Feature, r.Advantage, r.Low, r.High)
	}
	return out.String()
}

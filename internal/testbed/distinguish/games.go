package distinguish

import (
	"encoding/binary"
	"fmt"
	"strings"
	"time"
)

// A Reply is one reply as the transit saw it, from the first or the second prover.
type Reply struct {
	Time time.Duration
	// Packet begins with the IP header, of either family.
	Packet []byte
	Second bool
	// Delay is the time since its probe passed, which takes the secret to know.
	Delay time.Duration
}

type field struct {
	name         string
	offset, size int
}

// The fields of a reply, in each family.
var (
	fields4 = []field{
		{"version and TOS", 0, 2}, {"length", 2, 2}, {"ID", 4, 2}, {"flags", 6, 2}, {"TTL", 8, 1}, {"header checksum", 10, 2},
		{"source", 12, 4}, {"source port", 20, 2}, {"destination port", 22, 2}, {"UDP length and checksum", 24, 4}, {"payload", 28, 4},
	}
	fields6 = []field{
		{"version and traffic class", 0, 2}, {"flow label", 2, 2}, {"length", 4, 2}, {"hop limit", 7, 1}, {"source's network", 12, 4},
		{"source's host", 20, 4}, {"source port", 40, 2}, {"destination port", 42, 2}, {"UDP length and checksum", 44, 4}, {"payload", 48, 4},
	}
)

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
	fields := fields4
	if len(replies) > 0 && replies[0].Packet[0]>>4 == 6 {
		fields = fields6
	}
	for _, field := range fields {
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
		fmt.Fprintf(&out, "  %-36s %+.3f (%+.3f to %+.3f)\n", r.Feature, r.Advantage, r.Low, r.High)
	}
	return out.String()
}

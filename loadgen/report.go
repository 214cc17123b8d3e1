package loadgen

import (
	"fmt"
	"slices"
	"time"
)

// A Report is the result of one source's run. Bytes are IP bytes for UDP, and
// payload bytes for TCP.
type Report struct {
	Protocol        string  `json:"protocol"`
	Seconds         float64 `json:"seconds"`
	Flows           uint64  `json:"flows"`
	SentPackets     uint64  `json:"sent_packets"`
	SentBytes       uint64  `json:"sent_bytes"`
	ReceivedPackets uint64  `json:"received_packets"`
	ReceivedBytes   uint64  `json:"received_bytes"`
	// The rates are those at the sink.
	BitsPerSecond    float64 `json:"bits_per_second"`
	PacketsPerSecond float64 `json:"packets_per_second"`
	// Loss is the share of packets that did not arrive, or for TCP were sent again.
	Loss float64 `json:"loss"`
	// Reordered counts packets that arrived after a later one of their flow, or
	// for TCP the reorderings that the sender saw.
	Reordered uint64  `json:"reordered"`
	Latency   Latency `json:"latency"`
}

// Latency is the round-trip time of pings sent beside the load, in microseconds.
type Latency struct {
	Samples int     `json:"samples"`
	P50     float64 `json:"p50_us"`
	P90     float64 `json:"p90_us"`
	P99     float64 `json:"p99_us"`
	Max     float64 `json:"max_us"`
}

func newLatency(samples []time.Duration) Latency {
	if len(samples) == 0 {
		return Latency{}
	}
	slices.Sort(samples)
	percentile := func(p int) float64 { return float64(samples[(p*len(samples)+99)/100-1]) / 1e3 }
	return Latency{len(samples), percentile(50), percentile(90), percentile(99), percentile(100)}
}

func (r Report) String() string {
	l := r.Latency
	return fmt.Sprintf("%s for %.1f s on %d flows\nthroughput  %.1f Mbit/s, %.0f packets/s\nloss        %.3f%% of %d packets\nreordered   %d\nround trip  p50 %.0f µs, p90 %.0f µs, p99 %.0f µs, max %.0f µs (%d samples)\n",
		r.Protocol, r.Seconds, r.Flows, r.BitsPerSecond/1e6, r.PacketsPerSecond, 100*r.Loss, r.SentPackets, r.Reordered, l.P50, l.P90, l.P99, l.Max, l.Samples)
}

// Totals are what a sink has received.
type Totals struct {
	Packets   uint64 `json:"packets"`
	Bytes     uint64 `json:"bytes"`
	Reordered uint64 `json:"reordered"`
}

// Package loadgen is a traffic source and sink. A source sends only to a sink
// that has answered it, and both always stop by themselves.
package loadgen

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// Limits on Options.
const (
	MaxDuration = 7 * 24 * time.Hour
	MaxFlows    = 20_000
	MinSize     = 64
	MaxSize     = 9000
	MaxBurst    = 1024
)

// Options describe what a source sends.
type Options struct {
	To       netip.AddrPort
	TCP      bool
	Duration time.Duration
	// At most one rate may be set. With neither, the source sends as fast as it can.
	PacketsPerSecond, BitsPerSecond float64
	// Sizes are IP packet lengths, drawn evenly. TCP chooses its own. An IPv6 packet
	// is at least 80 bytes.
	Sizes []int
	// Flows is how many flows are open at any time.
	Flows int
	// HeavyTail ends each flow after a Pareto-distributed length, and opens another.
	HeavyTail bool
	// Burst is the most UDP packets in one system call, all on one flow.
	Burst int
	// Bursty makes each UDP flow send as a bulk transfer does: it draws a length from 1 to
	// Burst, waits until the rate allows that many packets, and sends them at once.
	Bursty bool
	// Progress, if set, is called about once a second with the totals so far.
	Progress func(elapsed time.Duration, packets, bytes uint64)
}

func (o Options) validate() error {
	switch {
	case !o.To.IsValid() || !plain(o.To.Addr()) || o.To.Port() == 0 || o.To.Addr().IsUnspecified() || o.To.Addr().IsMulticast():
		return fmt.Errorf("the destination is missing or not a host; give a sink's address and port, such as 192.0.2.10:5301 or [2001:db8::10]:5301")
	case o.Flows < 1 || o.Flows > MaxFlows:
		return fmt.Errorf("%d flows; give 1 to %d", o.Flows, MaxFlows)
	case o.Burst < 1 || o.Burst > MaxBurst:
		return fmt.Errorf("a burst of %d packets; give 1 to %d", o.Burst, MaxBurst)
	case !(o.PacketsPerSecond >= 0 && o.BitsPerSecond >= 0), o.PacketsPerSecond > 0 && o.BitsPerSecond > 0:
		return fmt.Errorf("give one positive rate, in packets or in bits a second")
	case o.TCP && o.PacketsPerSecond > 0:
		return fmt.Errorf("TCP chooses its own packets; give the rate in bits a second, such as 100mbit")
	case o.TCP && o.Bursty:
		return fmt.Errorf("TCP chooses its own bursts; ask for bursts only with UDP")
	case len(o.Sizes) == 0:
		return fmt.Errorf("no packet size; give one such as 1500")
	}
	for _, size := range o.Sizes {
		if size < MinSize || size > MaxSize {
			return fmt.Errorf("a packet size of %d; give %d to %d, or imix", size, MinSize, MaxSize)
		}
	}
	return checkDuration(o.Duration)
}

// plain reports whether an address is neither IPv4-mapped nor tied to a zone.
func plain(a netip.Addr) bool { return a.IsValid() && !a.Is4In6() && a.Zone() == "" }

func checkDuration(d time.Duration) error {
	if d <= 0 || d > MaxDuration {
		return fmt.Errorf("a duration of %v; give one above zero and up to %v", d, MaxDuration)
	}
	return nil
}

// An OptionError is a mistake in the options, found before anything was sent.
type OptionError struct{ error }

// ParseSizes reads an IP packet length, or "imix": 64, 576 and 1500 bytes at 7:4:1.
func ParseSizes(text string) ([]int, error) {
	s := strings.ToLower(strings.TrimSpace(text))
	if s == "imix" {
		return []int{64, 64, 64, 64, 64, 64, 64, 576, 576, 576, 576, 1500}, nil
	}
	size, err := strconv.Atoi(strings.TrimSpace(strings.TrimSuffix(s, "b")))
	if err != nil {
		return nil, OptionError{fmt.Errorf("%q is not a packet size; give 64, 1500 or another length, or imix", text)}
	}
	return []int{size}, nil
}

// SetRate reads a rate such as "5000pps", "250kpps", "100mbit", "1gbps" or "max".
func (o *Options) SetRate(text string) error {
	s := strings.ToLower(strings.Join(strings.Fields(text), ""))
	o.PacketsPerSecond, o.BitsPerSecond = 0, 0
	if s == "max" {
		return nil
	}
	for unit, rate := range map[string]*float64{"pps": &o.PacketsPerSecond, "bit": &o.BitsPerSecond, "bps": &o.BitsPerSecond} {
		number, ok := strings.CutSuffix(s, unit)
		number = strings.NewReplacer("k", "e3", "m", "e6", "g", "e9").Replace(number)
		if v, err := strconv.ParseFloat(number, 64); ok && err == nil && v >= 1 && v <= 1e12 {
			*rate = v
			return nil
		}
	}
	return OptionError{fmt.Errorf("%q is not a rate; give one such as 5000pps, 100mbit or max", text)}
}

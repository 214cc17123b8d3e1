package verdict

import (
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/sys/fifo"
)

// How many probes are kept whole: at rest, and while a test rejects.
const (
	restSamples = 128
	mostSamples = 2048
)

// A Probe is one that has settled.
type Probe struct {
	Sent, Settled time.Duration
	Flow          uint64
	Host          netip.Addr
	Service       Service
	Length        uint16
	// Extra is how many more probes it stands for, as a flow in long runs gets too few.
	Extra   uint8
	Outcome ledger.Outcome
	ledger.Remarks
	// Short is set with the chance that Shortfall gives.
	Short bool
}

// bytes is what it weighs where the tolerance holds for bytes.
func (p *Probe) bytes() int { return int(p.Length) * (1 + int(p.Extra)) }

// Worst is its outcome, or Missing if it is Short.
func (p *Probe) Worst() ledger.Outcome {
	if p.Short {
		return ledger.Missing
	}
	return p.Outcome
}

// A Service is a transport protocol and a destination port.
type Service struct {
	Protocol uint8
	Port     uint16
}

// A sample is a Probe in less memory, since each hop of thousands of routes keeps some.
type sample struct {
	sent, clock time.Duration // clock is the detector's
	host        [16]byte
	flow        uint32
	service     Service
	length      uint16
	extra       uint8
	outcome     ledger.Outcome
}

func (s *sample) valid() bool { return s.outcome == ledger.Valid }

// samples are the latest probes, which show what kind of traffic a fault takes.
type samples struct{ fifo.Queue[sample] }

func (ss *samples) add(p Probe, clock time.Duration, troubled bool) {
	if ss.keep(mostSamples - 1); !troubled {
		ss.keep(restSamples - 1)
	}
	ss.Push(sample{p.Sent, clock, p.Host.As16(), uint32(p.Flow ^ p.Flow>>32), p.Service, p.Length, p.Extra, p.Outcome})
}

func (ss *samples) keep(n int) {
	for ss.Len() > n {
		ss.Pop()
	}
}

// shrink is keep that also frees the memory.
func (ss *samples) shrink(n int) {
	ss.keep(n)
	old := ss.Queue
	for ss.Queue = (fifo.Queue[sample]{}); old.Len() > 0; {
		ss.Push(old.Pop())
	}
}

func (ss *samples) remove(spans Spans) {
	for range ss.Len() {
		if s := ss.Pop(); spans.At(s.sent) == nil {
			ss.Push(s)
		}
	}
}

// A series is some consecutive samples.
type series []*sample

// while returns the latest samples, as far back as all are wanted.
func (ss *samples) while(wanted func(*sample) bool) (found series) {
	first := ss.Len()
	for first > 0 && wanted(ss.At(first-1)) {
		first--
	}
	for i := first; i < ss.Len(); i++ {
		found = append(found, ss.At(i))
	}
	return found
}

// silence returns the samples since the last reply.
func (ss *samples) silence() series {
	return ss.while(func(s *sample) bool { return s.outcome == ledger.Missing })
}

// length is the probing time from the first sample until a time.
func (ss series) length(until time.Duration) time.Duration {
	if len(ss) == 0 {
		return 0
	}
	return until - ss[0].clock
}

func (ss series) tally() (t tally) {
	for _, s := range ss {
		t.add(s.valid())
	}
	return t
}

// byteRate is the response rate where a probe weighs as much as its packet is long.
func (ss series) byteRate() float64 {
	var bytes tally
	for _, s := range ss {
		weight := int(s.length) * (1 + int(s.extra))
		if bytes.probes += weight; s.valid() {
			bytes.valid += weight
		}
	}
	return bytes.rate()
}

package verdict

import "github.com/routeproof/routeproof/internal/probe/ledger"

// rememberedFlows is how many flows a sampler keeps, at least.
const rememberedFlows = 1 << 12

// A sampler keeps the tests exact for a prover that follows only some flows.
//
// Probes on one flow then share their fate, so testing them all at the reduced
// rate would raise an alarm whenever the busiest flows are not sampled. Instead:
//   - the first probe on each flow is tested at the reduced rate;
//   - probes on a flow that has been answered are tested at the full rate;
//   - the rest are voided, within the allowance of the hop's account.
type sampler struct {
	first             *Detector
	current, previous map[uint64]bool // whether each flow has been answered
}

// SetSampling says that the prover follows a share of flows, so that a flow's first probe is
// answered at the rate of test. Nil means every flow. The first probes so far are forgotten,
// as they met other odds, unless they have confirmed a fault.
func (h *Hop) SetSampling(test *Test) {
	first := NewDetector(test, h.timing.Hold)
	if old := h.failing(); old != nil && old != h.main && !old.inRuns {
		if first = old; test == nil {
			old.test, h.main = h.main.test, old
		} else {
			old.test = test
		}
	}
	if h.sampled = nil; test != nil {
		h.sampled = &sampler{first: first, current: map[uint64]bool{}, previous: map[uint64]bool{}}
	}
}

// sampling is the share of flows that the prover follows.
func (h *Hop) sampling() float64 {
	if h.sampled == nil {
		return 1
	}
	return h.sampled.first.test.rate / h.main.test.rate
}

// route returns the detector that a probe belongs to, or nil.
func (s *sampler) route(main *Detector, flow uint64, outcome ledger.Outcome) *Detector {
	answered, known := s.current[flow]
	if !known {
		answered, known = s.previous[flow]
		if len(s.current) == rememberedFlows {
			s.current, s.previous = s.previous, s.current
			clear(s.current)
		}
	}
	s.current[flow] = answered || outcome != ledger.Missing
	switch {
	case answered || outcome.Invalid():
		return main
	case !known:
		return s.first
	}
	return nil
}

// busier returns the detector that has had the most probes.
func (h *Hop) busier() *Detector {
	if h.sampled != nil && h.sampled.first.count > h.main.count {
		return h.sampled.first
	}
	return h.main
}

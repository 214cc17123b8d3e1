package verdict

import "github.com/routeproof/routeproof/internal/probe/ledger"

// miscounted is the share of runs that an honest prover counts wrongly, as their IDs happen to lie close to another's.
const miscounted = 0.005

// ExpectedRunRate is the share of the bytes in runs that a prover sees, on a path at its tolerated limits.
func ExpectedRunRate(loss, reordering float64) float64 {
	return (1 - loss) * (1 - reordering) * (1 - miscounted)
}

// WatchRuns begins to test the packets inside runs, which a reply does not need. Each valid
// probe then also stands for the packet that started it, which is missing if the probe is Short.
func (h *Hop) WatchRuns(test *Test) {
	if h.runs == nil {
		h.runs = NewDetector(test, h.timing.Hold)
		h.runs.inRuns = true
	}
}

// addRun takes valid probes without runs too, so that its rate is one of all packets, and an episode can end without runs.
func (h *Hop) addRun(p Probe) {
	if h.runs != nil && p.Outcome == ledger.Valid && h.sieve.passes(1+float64(p.Extra)) {
		p.Outcome, p.Extra = p.Worst(), 0
		h.runs.Add(p)
	}
}

// A sieve thins out the probes that stand for few draws, so that those which pass are an even sample of the packets.
type sieve struct {
	weights, squares float64 // decaying sums
	credit           float64
}

func (s *sieve) passes(weight float64) bool {
	const keep = 1 - 1.0/recentProbes
	s.weights, s.squares = keep*s.weights+weight, keep*s.squares+weight*weight
	if s.credit += min(1, weight*s.weights/s.squares); s.credit < 1 {
		return false
	}
	s.credit--
	return true
}

// like returns the hop's detectors that measure the same as another.
func (h *Hop) like(d *Detector) []*Detector {
	switch {
	case !d.inRuns:
		return h.ofReplies()
	case h.runs == nil:
		return nil
	}
	return []*Detector{h.runs}
}

// terms returns how many packets each of a detector's probes rides on, and the share of flows that it can see.
func (h *Hop) terms(d *Detector) (packets int, sampling float64) {
	if d.inRuns {
		return 1, 1
	}
	return h.Packets, d.test.rate / h.main.test.rate
}

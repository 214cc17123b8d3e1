package bench

import (
	"context"
	"errors"
	"slices"

	"github.com/cilium/ebpf"
)

// grownRuns is how many packets of bulk flows it takes until a verifier's runs have their full length.
const grownRuns = 40_000_000

// A trial is one program, or two in a row, under one load.
type trial struct {
	programs []*ebpf.Program
	flows    int
	shape    shape
	ns       samples // for each packet, with the driver's time
}

// A timing returns the net time of each repeat, and the gross time. Call it once the trials have run.
type timing func() (net samples, gross float64)

func constant(ns float64) timing { return func() (samples, float64) { return samples{ns}, 0 } }

func (t timing) plus(other timing) timing {
	return func() (samples, float64) {
		a, grossA := t()
		b, grossB := other()
		return a.combine(b, func(a, b float64) float64 { return a + b }), grossA + grossB
	}
}

// A row is a Result that has yet to be measured.
type row struct {
	name         string
	value        timing
	baselineName string
	baseline     timing
	target       func(Result) Result // nil for none
}

func atMost(target float64) func(Result) Result {
	return func(r Result) Result { return r.atMost(target) }
}

func (row row) result() Result {
	value, gross := row.value()
	baseline, baselineGross := row.baseline()
	r := compare(row.name, "ns", value, row.baselineName, baseline)
	if r.Gross, r.BaselineGross = gross, baselineGross; row.target != nil {
		return row.target(r)
	}
	return r
}

// A schedule runs trials in alternation.
type schedule struct {
	*contenders
	driver *driver
	trials []*trial
	// runLengths are the packets for each head that the stamp program made of bursts.
	runLengths samples
}

// time schedules a trial, and the same through programs that do nothing. Each runs once however often it is asked for.
func (s *schedule) time(flows int, shape shape, programs ...*ebpf.Program) timing {
	empty := s.driver.objects.Empty
	if programs[0].Type() == ebpf.SchedCLS {
		empty = s.driver.objects.EmptyTc
	}
	t, driver := s.find(flows, shape, programs), s.find(flows, shape, slices.Repeat([]*ebpf.Program{empty}, len(programs)))
	return func() (samples, float64) { return t.ns.combine(driver.ns, minus), t.ns.median() }
}

func (s *schedule) find(flows int, shape shape, programs []*ebpf.Program) *trial {
	for _, t := range s.trials {
		if t.flows == flows && t.shape == shape && slices.Equal(t.programs, programs) {
			return t
		}
	}
	s.trials = append(s.trials, &trial{programs: programs, flows: flows, shape: shape})
	return s.trials[len(s.trials)-1]
}

func (s *schedule) run(ctx context.Context, o Options) error {
	s.driver.shape = bulk
	if _, err := s.driver.run(grownRuns, many, s.stamper.Program()); err != nil {
		return err
	}
	rounds, packets := pick(o, 9, 2), pick(o, 1_200_000, 300_000)
	for round := range rounds {
		o.say("round %d of %d", round+1, rounds)
		for _, t := range s.trials {
			if err := errors.Join(ctx.Err(), s.repeat(t, packets)); err != nil {
				return err
			}
		}
	}
	return nil
}

// repeat measures a trial once.
func (s *schedule) repeat(t *trial, packets int) error {
	warm := max(packets/4, 4*t.flows)
	if t.programs[0] == s.stock.StockStamp && !t.shape.bursts { // fifty times slower than the rest
		packets, warm = packets/4, warm/4
	}
	// Two passes settle the flows in their windows, and warm the caches. The first has no bursts, so that it meets every flow.
	s.driver.shape = t.shape
	s.driver.shape.bursts = false
	err1 := s.serve(t.shape)
	_, err2 := s.driver.run(warm, t.flows, t.programs...)
	s.driver.shape = t.shape
	_, err3 := s.driver.again(packets/4, t.flows, len(t.programs))
	if err := errors.Join(err1, err2, err3, s.serve(t.shape)); err != nil {
		return err
	}

	before, err1 := s.stamper.Counters()
	ns, err2 := s.driver.again(packets, t.flows, len(t.programs))
	after, err3 := s.stamper.Counters()
	if t.ns = append(t.ns, ns); t.shape.bursts && after.Heads > before.Heads {
		s.runLengths = append(s.runLengths, float64(after.Stamped-before.Stamped)/float64(after.Heads-before.Heads))
	}
	return errors.Join(err1, err2, err3)
}

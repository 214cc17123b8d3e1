package sim

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/fifo"
)

const (
	maxRoutes  = 31
	queueDepth = 128
)

// A stamper models the stamp program as an engine.Stamper, a probe at a time and not a packet.
type stamper struct {
	routes   [maxRoutes + 1]stampRoute
	assigned map[netip.Addr]bpf.RouteID // for each address that has traffic
	sent     []bpf.Sent
	departed []bpf.Departure
	awaited  uint64 // the token of the next probe of cover traffic
	packets  [protocol.Fragments]packet
}

type stampRoute struct {
	plan        bpf.Plan
	learnedMTU  int
	probability float64
	tickets     fifo.Queue[ticket]
	counters    bpf.RouteCounters
}

// fits reports whether a packet has room for the route's carrier.
func (r *stampRoute) fits(size uint16) bool {
	return !r.plan.Whole || int(size)+frame.TagSize <= cmp.Or(r.learnedMTU, r.plan.MTU)
}

// fitting is the share of a path's packets that do. Without a model of its traffic, all are taken to.
func (r *stampRoute) fitting(p *path) (share float64) {
	if !r.plan.Whole || p.traffic == nil {
		return 1
	}
	for _, f := range p.traffic.flows {
		for _, size := range f.sizes {
			if r.fits(size) {
				share += f.weight / float64(len(f.sizes))
			}
		}
	}
	return share
}

type ticket struct {
	fragments [protocol.Fragments]uint16
	token     uint64
}

func (s *stamper) Assign(prefix netip.Prefix, id bpf.RouteID) error {
	for addr := range s.assigned {
		if prefix.Contains(addr) {
			s.assigned[addr] = id
		}
	}
	return nil
}

func (s *stamper) SetPlan(id bpf.RouteID, p bpf.Plan)             { s.routes[id].plan = p }
func (s *stamper) LearnedMTU(id bpf.RouteID) int                  { return s.routes[id].learnedMTU }
func (s *stamper) ForgetMTU(id bpf.RouteID)                       { s.routes[id].learnedMTU = 0 }
func (s *stamper) SetProbability(id bpf.RouteID, p float64)       { s.routes[id].probability = p }
func (s *stamper) RouteCounters(id bpf.RouteID) bpf.RouteCounters { return s.routes[id].counters }
func (s *stamper) Queued(id bpf.RouteID) int                      { return s.routes[id].tickets.Len() }
func (s *stamper) Flush(id bpf.RouteID)                           { s.routes[id].tickets = fifo.Queue[ticket]{} }

func (s *stamper) Enqueue(id bpf.RouteID, fragments [protocol.Fragments]uint16, token uint64) bool {
	s.routes[id].tickets.Push(ticket{fragments, token})
	return true
}

func (s *stamper) Drain(handle func(bpf.Sent)) error {
	slices.SortFunc(s.sent, func(a, b bpf.Sent) int { return cmp.Compare(a.Time, b.Time) })
	for _, sent := range s.sent {
		handle(sent)
	}
	s.sent = s.sent[:0]
	return nil
}

func (s *stamper) Await(_ netip.Addr, _ [protocol.Fragments]uint16, _ bool, token uint64) {
	s.awaited = token
}

func (s *stamper) DrainDepartures(handle func(bpf.Departure)) error {
	for _, d := range s.departed {
		handle(d)
	}
	s.departed = s.departed[:0]
	return nil
}

// stamp takes a path's packets of one step, and passes on each probe that they finish.
func (s *stamper) stamp(random *rand.Rand, p *path, from time.Duration, leave func(sent bpf.Sent, t train, fragments []uint16)) {
	id, rate := s.assigned[p.to], p.rate(random, from)
	r, packets := &s.routes[id], uint64(rate*step.Seconds())
	r.counters.Packets += packets
	r.counters.Fit += uint64(float64(packets) * r.fitting(p))
	if r.probability*rate == 0 || r.plan.Paused {
		return
	}
	gap := time.Duration(float64(time.Second) / (r.probability * rate))
	for at := from + exponential(random, gap); at < from+step; at += exponential(random, gap) {
		f := p.drawFlow(random, at)
		t := s.train(random, &f, at, r.plan.Whole)
		if p.traffic != nil && !r.fits(t.last().size) {
			continue
		}
		// A flow has one probe at a time, which lasts for six runs.
		var extra int
		if r.plan.Runs {
			extra = int(protocol.Fragments * float64(f.run) * r.probability)
		}
		if r.counters.Drawn++; extra > 0 && random.IntN(1+extra) > 0 {
			continue
		}
		if r.tickets.Len() == 0 {
			r.counters.Starved++
			continue
		}
		ticket := r.tickets.Pop()
		if r.counters.Started++; random.Float64() < p.shortFlows || p.traffic != nil && !r.plan.Whole && !f.finishes(random, at, rate) {
			continue
		}
		r.counters.Finished++
		sent := bpf.Sent{Token: ticket.token, Time: at, Flow: f.id, Source: source, Destination: p.host(&f), Route: id, Length: t.last().size, Extra: uint8(extra)}
		s.sent = append(s.sent, sent)
		leave(sent, t, ticket.fragments[:])
	}
}

// train draws the packets of a probe. They hold until the next call.
func (s *stamper) train(random *rand.Rand, f *flow, at time.Duration, whole bool) train {
	t := s.packets[:]
	if whole {
		t = t[:1]
	}
	for i := range t {
		t[i] = f.packet(random, at)
	}
	return t
}

package sim

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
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
}

type stampRoute struct {
	plan        bpf.Plan
	learnedMTU  int
	probability float64
	tickets     fifo.Queue[ticket]
	counters    bpf.RouteCounters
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

// stamp takes a path's packets between two times, and passes on each probe that they finish.
func (s *stamper) stamp(random *rand.Rand, p *path, from, to time.Duration, leave func(sent bpf.Sent, whole bool, fragments []uint16)) {
	id := s.assigned[p.to]
	r, packets := &s.routes[id], uint64(p.packets*(to-from).Seconds())
	r.counters.Packets += packets
	r.counters.Fit += packets
	if r.probability*p.packets == 0 || r.plan.Paused {
		return
	}
	gap := time.Duration(float64(time.Second) / (r.probability * p.packets))
	for at := from + exponential(random, gap); at < to; at += exponential(random, gap) {
		if r.counters.Drawn++; r.tickets.Len() == 0 {
			r.counters.Starved++
			continue
		}
		t := r.tickets.Pop()
		if r.counters.Started++; random.Float64() >= p.shortFlows {
			r.counters.Finished++
			sent := bpf.Sent{Token: t.token, Time: at, Flow: t.token, Source: source, Destination: p.to, Route: id, Length: 1500}
			if p.flows > 0 {
				sent.Flow = uint64(p.to.As4()[3])<<32 | random.Uint64N(p.flows)
			}
			s.sent = append(s.sent, sent)
			leave(sent, r.plan.Whole, t.fragments[:])
		}
	}
}

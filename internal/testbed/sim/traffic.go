package sim

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// The sizes that a flow draws each packet's from.
var (
	smallPackets = []uint16{64}
	largePackets = []uint16{1500}
	imix         = []uint16{64, 64, 64, 64, 64, 64, 64, 576, 576, 576, 576, 1500}
)

// headers is the length of a packet without its payload.
const headers = 52

// A flow is packets that share their fate: all that hashes a flow treats them alike.
type flow struct {
	id uint64
	// lot is in [0, 1). Whoever takes a share of flows takes those whose lot is below it.
	lot   float64
	sizes []uint16
	// weight is its share of the path's packets.
	weight float64
	// run is how many packets it sends in a burst, if it has bursts. They are all as long.
	run uint16
	// host is added to the path's address.
	host       byte
	born, ends time.Duration
}

// A packet is what a network on the path can go by.
type packet struct {
	flow
	size uint16
	at   time.Duration
	// chance is in [0, 1), and unrelated to any other packet's.
	chance float64
	// inside is set for one that follows the head of its run.
	inside bool
}

func (f *flow) packet(random *rand.Rand, at time.Duration) packet {
	return packet{*f, f.sizes[random.IntN(len(f.sizes))], at, random.Float64(), false}
}

// hash is a number in [0, 1) that is the same for one flow and key, and else unrelated.
func (f *flow) hash(key uint64) float64 {
	return float64(rand.NewPCG(f.id*0x9e3779b97f4a7c15, (key+1)*0xbf58476d1ce4e5b9).Uint64()>>11) / (1 << 53)
}

// A train is the packets of one probe. The last is the one that its reply describes.
type train []packet

func (t train) last() *packet { return &t[len(t)-1] }

// traffic is the flows of a path. When one ends, another like it takes its place.
type traffic struct {
	flows []flow
	// upTo holds the sum of the weights up to each flow.
	upTo []float64
	// life is the mean of the flows' exponential lifetimes. With none, they last for ever.
	life time.Duration
	// pauses are the times without any packet.
	pauses spells
}

// newTraffic returns n flows to as many as 16 hosts. kind gives each one's sizes and relative weight.
func newTraffic(n int, life time.Duration, kind func(i int) (sizes []uint16, weight float64)) *traffic {
	t, sum := &traffic{life: life}, 0.0
	for i := range n {
		f := flow{id: uint64(i + 1), lot: float64(i) / float64(n), host: byte(i % 16)}
		f.sizes, f.weight = kind(i)
		sum += f.weight
		t.flows, t.upTo = append(t.flows, f), append(t.upTo, sum)
	}
	for i := range n {
		t.flows[i].weight /= sum
		t.upTo[i] /= sum
	}
	return t
}

// draw returns the flow of a random packet. It needs times that never go back by more than a step.
func (t *traffic) draw(random *rand.Rand, at time.Duration) *flow {
	i, _ := slices.BinarySearch(t.upTo, random.Float64())
	f := &t.flows[i]
	if t.life > 0 && at >= f.ends {
		// Lifetimes have no memory, so the flows that nobody looked at need not be drawn.
		f.born, f.ends = max(f.ends, at-exponential(random, t.life)), at+exponential(random, t.life)
		f.id, f.lot = random.Uint64(), random.Float64()
	}
	return f
}

// finishes reports whether a flow has the rest of a probe's packets in time, on a path with so many a second.
func (f *flow) finishes(random *rand.Rand, at time.Duration, packets float64) bool {
	product := 1.0
	for range protocol.Fragments - 1 {
		product *= 1 - random.Float64()
	}
	takes := time.Duration(-math.Log(product) / (f.weight * packets) * float64(time.Second))
	return takes < protocol.ProbeTimeout && (f.ends == 0 || at+takes < f.ends)
}

// A model is one kind of traffic.
type model struct {
	name    string
	packets float64 // a second
	// traffic is nil for a flow of its own for every probe.
	traffic func() *traffic
}

// on gives a path this traffic.
func (m model) on(p *path) *path {
	if p.packets = m.packets; m.traffic != nil {
		p.traffic = m.traffic()
	}
	return p
}

var (
	singleProbes = model{"a flow for each probe", 10_000, nil}
	evenFlows    = model{"32 even flows", 10_000, func() *traffic {
		return newTraffic(32, 0, func(int) ([]uint16, float64) { return largePackets, 1 })
	}}
	// labFlows are what the lab sends.
	labFlows = model{"the lab's 200 flows", 3000, func() *traffic {
		t := newTraffic(200, 0, func(int) ([]uint16, float64) { return imix, 1 })
		for i := range t.flows {
			t.flows[i].host = 0
		}
		return t
	}}
	bulkFlows = model{"32 flows in runs of 40", 100_000, func() *traffic {
		t := evenFlows.traffic()
		for i := range t.flows {
			t.flows[i].run = 40
		}
		return t
	}}
	heavyTails = model{"heavy tails", 30_000, zipf}
	oneLarge   = model{"one flow of large packets in eleven", 3000, func() *traffic {
		return newTraffic(11, 0, func(i int) ([]uint16, float64) {
			if i == 0 {
				return largePackets, 1
			}
			return smallPackets, 1
		})
	}}
	onAndOff = model{"heavy tails that pause", 30_000, func() *traffic {
		t := zipf()
		t.pauses = spells{every: 10 * time.Second, length: 10 * time.Second}
		return t
	}}

	// slowTail has many flows that are too slow to finish a probe.
	slowTail = model{"heavy tails with slow flows", 3000, zipf}

	models = []model{singleProbes, evenFlows, labFlows, heavyTails, oneLarge, onAndOff, slowTail}
)

// zipf is 300 flows that last a minute on average, where the nth has 1/n of the packets of the first.
// The ten heaviest are bulk transfers. Of the others, half send small packets, and half a mix.
func zipf() *traffic {
	return newTraffic(300, time.Minute, func(i int) ([]uint16, float64) {
		sizes := [][]uint16{smallPackets, imix}[i%2]
		if i < 10 {
			sizes = largePackets
		}
		return sizes, 1 / float64(i+1)
	})
}

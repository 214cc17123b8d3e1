package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
)

// gigabitRate is the minimum-size frames a second of Gigabit Ethernet, in millions.
const gigabitRate = 1.488

// The two numbers of flows.
const few, many = 1024, 65_536

// A trial is one program under one load, and its nanoseconds a packet.
type trial struct {
	program *ebpf.Program
	flows   int
	shape   shape
	ns      samples
}

// Packet measures the cost of each program for one packet.
func Packet(ctx context.Context, o Options) ([]Result, error) {
	prefixes, kind, err := o.fullTable()
	if err != nil {
		return nil, err
	}
	prefixes6, err := o.fullTable6()
	if err != nil {
		return nil, err
	}
	destinations := addressesIn(prefixes, 1<<16)
	o.say("loading %d %s prefixes and %d secrets", len(prefixes), kind, packetSecrets)
	var c contenders
	defer c.close()
	if err := c.load(prefixes); err != nil {
		return nil, err
	}
	if err := c.loadCarriers(prefixes, prefixes6); err != nil {
		return nil, err
	}
	d, err := newDriver(netip.MustParseAddr("192.0.2.1"), destinations)
	if err != nil {
		return nil, err
	}
	defer d.close()
	if err := errors.Join(c.check(destinations[0]), d.aim6(prefixes6), c.checkCarriers(d), c.age(d)); err != nil {
		return nil, err
	}

	var order []*trial
	add := func(p *ebpf.Program, flows int) *trial {
		order = append(order, &trial{program: p, flows: flows})
		return order[len(order)-1]
	}
	empty, extract, stock, classic := map[int]*trial{}, map[int]*trial{}, map[int]*trial{}, map[int]*trial{}
	for _, flows := range []int{few, many} {
		empty[flows], extract[flows] = add(d.objects.Empty, flows), add(c.extractor.Program(), flows)
		stock[flows], classic[flows] = add(c.stock.StockExtract, flows), add(c.classic.Extract, flows)
	}
	stamp, trie := add(c.stamper.Program(), many), add(c.stock.StockStamp, many)
	emptyTC, egress := add(d.objects.EmptyTc, many), add(c.egress, many)
	floor, windowOnly := add(c.stock.HashOnly, few), add(c.unfiltered.Program(), few)
	tenth, whole := add(c.extractor.Program(), 10_000), add(c.extractor.Program(), 100_000)
	carriers := c.carrierRows(d, len(prefixes6), &order)
	if err := c.alternate(ctx, o, d, order); err != nil {
		return nil, err
	}

	net := func(t *trial) samples {
		if t.flows == few {
			return t.ns.combine(empty[few].ns, minus)
		}
		return t.ns.combine(empty[many].ns, minus)
	}
	var results []Result
	for _, flows := range []int{few, many} {
		results = append(results, compare(fmt.Sprintf("extract, %d flows", flows), "ns", net(extract[flows]), "LRU hash and kernel Bloom map", net(stock[flows])).atMost(0.25))
	}
	results = append(results, compare(fmt.Sprintf("stamp, %d %s prefixes", len(prefixes), kind), "ns", net(stamp), "LPM trie", net(trie)).atMost(0.1))
	results = append(results, compare("egress, with 1% of packets the long way", "ns", egress.ns.combine(emptyTC.ns, minus), "stamp", net(stamp)).atMost(1))
	both := net(stamp).combine(net(extract[many]), func(a, b float64) float64 { return a + b })
	for _, row := range []struct {
		name string
		ns   samples
	}{{"extract", net(extract[many])}, {"stamp", net(stamp)}, {"stamp and extract", both}} {
		rate := row.ns.combine(row.ns, func(ns, _ float64) float64 { return 1e3 / ns })
		results = append(results, compare(row.name+" on one core", "Mpps", rate, "1 Gbps of minimum frames", samples{gigabitRate}).atLeast(10))
	}
	for _, flows := range []int{few, many} {
		results = append(results, compare(fmt.Sprintf("extract by its filter, %d flows", flows), "ns", net(extract[flows]), "the same with a classic Bloom filter", net(classic[flows])))
	}
	results = append(results,
		compare("parsing and hashing alone", "ns", net(floor), "LRU hash and kernel Bloom map", net(stock[few])),
		compare("extract with no secrets, 1024 flows", "ns", net(windowOnly), "LRU hash and kernel Bloom map", net(stock[few])))
	results = append(results, compare("extract, 100000 flows", "ns", net(whole), "10000 flows", net(tenth)).atMost(10))
	for _, row := range carriers {
		results = append(results, row.result())
	}
	return results, nil
}

// age fills the window tables with flows that have since ended, as on a router
// that has run for a while. In an empty table every flow would find the first way.
func (c *contenders) age(d *driver) (err error) {
	d.state.FirstFlow = 1 << 24
	for _, p := range []*ebpf.Program{c.extractor.Program(), c.unfiltered.Program(), c.classic.Extract, c.stock.StockExtract} {
		if err == nil {
			_, err = d.run(2*windows, 1<<30, p)
		}
	}
	d.state.FirstFlow = 0
	return err
}

func (c *contenders) alternate(ctx context.Context, o Options, d *driver, trials []*trial) error {
	rounds, packets := pick(o, 15, 4), pick(o, 2_000_000, 1_000_000)
	var tick uint32
	for round := range rounds {
		o.say("round %d of %d", round+1, rounds)
		for _, t := range trials {
			// The first passes settle the flows in their windows, and warm the caches.
			var ns float64
			d.shape = t.shape
			measured := packets
			if t.program == c.stock.StockStamp { // fifty times slower than the rest
				measured /= 4
			}
			for _, n := range []int{packets / 4, packets / 4, measured} {
				tick += 20
				c.extractor.Tick(time.Duration(tick) * 100 * time.Millisecond)
				c.await()
				c.unfiltered.Tick(time.Duration(tick) * 100 * time.Millisecond)
				err := errors.Join(ctx.Err(), c.serve(), c.classic.Control.Set(classicControl{Tick: tick}))
				if err == nil {
					ns, err = d.run(n, t.flows, t.program)
				}
				if err != nil {
					return err
				}
			}
			t.ns = append(t.ns, ns)
		}
	}
	return nil
}

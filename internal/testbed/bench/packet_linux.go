package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
)

const (
	// gigabitFrame is how long the least frame takes on Gigabit Ethernet, in nanoseconds.
	gigabitFrame = 672
	// The two numbers of flows. A row that names none has many.
	few, many = 1024, 65_536
	// A verifier stops hiding its timing far below the rates of this benchmark.
	unpaddedNote = ", hide_timing off"
)

var small, fullSize, bulk = shape{}, shape{full: true}, shape{full: true, bursts: true}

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

	s := &schedule{driver: d, contenders: &c}
	rows := append(c.rows(s, fmt.Sprintf("%d %s prefixes", len(prefixes), kind)), c.carrierRows(s)...)
	if err := s.run(ctx, o); err != nil {
		return nil, err
	}
	var results []Result
	for _, row := range rows {
		results = append(results, row.result())
	}
	return append(results, compare("packets in a run of those bulk flows", "packets", s.runLengths, "in a burst", samples{meanBurst})), nil
}

func (c *contenders) rows(s *schedule, prefixes string) []row {
	const stockMaps, lru = "the kernel's stock maps", "LRU hash and kernel Bloom map"
	stamp, extract, crowded := c.stamper.Program(), c.extractor.Program(), c.crowded.Program()
	stockStamp, stockExtract := c.stock.StockStamp, c.stock.StockExtract
	crowd, usual := fmt.Sprintf("extract, %d million secrets", crowdSecrets/1_000_000), fmt.Sprint(packetSecrets, " secrets")
	both := func(shape shape) timing { return s.time(many, shape, stamp).plus(s.time(many, shape, extract)) }
	stock := s.time(many, bulk, stockStamp).plus(s.time(many, bulk, stockExtract))
	return []row{
		{"stamp plus extract, bulk flows" + unpaddedNote, both(bulk), stockMaps, stock, func(r Result) Result { return r.within(30) }},
		{"both on one router, bulk flows" + unpaddedNote, s.time(many, bulk, stamp, extract), "on two", both(bulk), nil},
		{"stamp plus extract, every packet a head" + unpaddedNote, both(small), "a 64-byte frame at 1 Gbps", constant(gigabitFrame), atMost(0.1)},
		{"both on one router, every packet a head" + unpaddedNote, s.time(many, small, stamp, extract), "on two", both(small), nil},
		{"stamp plus extract, full-size heads" + unpaddedNote, both(fullSize), "64-byte packets", both(small), nil},
		{crowd + ", bulk flows", s.time(many, bulk, crowded), usual, s.time(many, bulk, extract), atMost(1.5)},
		{crowd + ", every packet a head", s.time(many, small, crowded), usual, s.time(many, small, extract), nil},
		{"stamp, " + prefixes + unpaddedNote, s.time(many, small, stamp), "LPM trie", s.time(many, small, stockStamp), atMost(0.1)},
		{"egress" + unpaddedNote, s.time(many, small, c.egress), "stamp", s.time(many, small, stamp), atMost(1)},
		{"egress, bulk flows" + unpaddedNote, s.time(many, bulk, c.egress), "stamp", s.time(many, bulk, stamp), nil},
		{"extract, 1024 flows", s.time(few, small, extract), lru, s.time(few, small, stockExtract), atMost(0.25)},
		{"extract", s.time(many, small, extract), lru, s.time(many, small, stockExtract), atMost(0.25)},
		{"extract, by its filter", s.time(many, small, extract), "a classic Bloom filter", s.time(many, small, c.classic.Extract), nil},
		{"extract, 100000 flows", s.time(100_000, small, extract), "10000 flows", s.time(10_000, small, extract), atMost(10)},
	}
}

// age fills the window tables with flows that have since ended, as on a router
// that has run for a while. In an empty table every flow would find the first way.
func (c *contenders) age(d *driver) (err error) {
	d.state.FirstFlow = 1 << 24
	for _, p := range []*ebpf.Program{c.extractor.Program(), c.crowded.Program(), c.classic.Extract, c.stock.StockExtract} {
		if err == nil {
			_, err = d.run(2*windows, 1<<30, p)
		}
	}
	d.state.FirstFlow = 0
	return err
}

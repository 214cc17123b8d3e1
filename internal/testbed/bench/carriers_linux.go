package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/bpf"
)

const fullTable6Size = 160_000

var (
	plain4, tagged4 = shape{driven: true}, shape{driven: true, tagged: true}
	plain6, tagged6 = shape{driven: true, v6: true}, shape{driven: true, v6: true, tagged: true}
)

// fullTable6 is fullTable for IPv6, up to /64.
func (o Options) fullTable6() (prefixes []netip.Prefix, err error) {
	prefixes, _, err = o.prefixes(func(p netip.Prefix) bool { return p.Addr().Is6() && p.Bits() <= 64 }, generatePrefixes6)
	return prefixes, err
}

// generatePrefixes6 makes /32s, and /48s that cluster in some of them, as in a real table.
func generatePrefixes6() (prefixes []netip.Prefix) {
	random := rand.New(rand.NewPCG(3, 3))
	const allocations = 30_000
	for i := range fullTable6Size {
		a, bits := [16]byte{0x20 + 2*byte(random.IntN(6)), byte(random.IntN(8)), byte(random.Uint32()), byte(random.Uint32())}, 32
		if i >= allocations {
			a, bits = prefixes[random.IntN(allocations/3)].Addr().As16(), 48
			a[4], a[5] = byte(random.IntN(2)), byte(random.Uint32())
		}
		prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom16(a), bits))
	}
	return prefixes
}

// aim6 gives the driver a /64 in a random one of the prefixes for each flow.
func (d *driver) aim6(prefixes []netip.Prefix) error {
	random, table := rand.New(rand.NewPCG(2, 2)), new(driverDestinations6)
	for i := range table.Network {
		p := prefixes[random.IntN(len(prefixes))]
		network := binary.BigEndian.Uint64(p.Addr().AsSlice()) | random.Uint64()>>p.Bits()
		table.Network[i] = binary.LittleEndian.Uint64(binary.BigEndian.AppendUint64(nil, network))
	}
	return d.objects.Destinations6.Put(uint32(0), table)
}

// loadCarriers adds IPv6 to the stamper, and loads a second one for whole tags.
func (c *contenders) loadCarriers(prefixes, prefixes6 []netip.Prefix) (err error) {
	if c.whole, err = c.loadStamper(); err != nil {
		return err
	}
	for id := range bpf.RouteID(stampRoutes) {
		c.whole.SetPlan(1+id, bpf.Plan{Whole: true, MTU: 1500})
	}
	return errors.Join(cover(c.stamper, prefixes6), cover(c.whole, slices.Concat(prefixes, prefixes6)))
}

// checkCarriers is check for the other carriers: every packet must be stamped, and
// whole tags must reach the filter, which then lets about one in a thousand through.
func (c *contenders) checkCarriers(d *driver) error {
	const packets = 100_000
	defer func() { d.shape = shape{} }()
	for _, stamper := range []*bpf.Stamper{c.stamper, c.whole} {
		for _, d.shape = range []shape{plain4, plain6} {
			before, err1 := stamper.Counters()
			_, err2 := d.run(packets, packets, stamper.Program())
			after, err3 := stamper.Counters()
			if err := errors.Join(err1, err2, err3); err != nil || after.Stamped < before.Stamped+packets {
				return errors.Join(err, fmt.Errorf("only %d of %d packets like %+v were stamped", after.Stamped-before.Stamped, packets, d.shape))
			}
		}
	}
	for _, d.shape = range []shape{plain6, tagged4, tagged6} {
		before, err1 := c.extractor.Counters()
		_, err2 := d.run(10*packets, 1024, c.extractor.Program())
		after, err3 := c.extractor.Counters()
		least := 10 * packets * falsePositive * map[bool]float64{false: 0.6, true: 1.5}[d.shape.tagged]
		if err := errors.Join(err1, err2, err3); err != nil || float64(after.Hits-before.Hits) < least {
			return errors.Join(err, fmt.Errorf("only %d windows and tags passed the filter in packets like %+v", after.Hits-before.Hits, d.shape))
		}
	}
	return nil
}

// carrierRows sets each other carrier beside the IPv4 ID, under the same driver.
func (c *contenders) carrierRows(s *schedule) []row {
	const id = "the IPv4 ID"
	stamp, whole, extract := c.stamper.Program(), c.whole.Program(), c.extractor.Program()
	stampID, extractID := s.time(many, plain4, stamp), s.time(many, plain4, extract)
	return []row{
		{"stamp the flow label" + unpaddedNote, s.time(many, plain6, stamp), id, stampID, atMost(1.5)},
		{"extract the flow label, 1024 flows", s.time(few, plain6, extract), id, s.time(few, plain4, extract), atMost(1.5)},
		{"extract the flow label", s.time(many, plain6, extract), id, extractID, atMost(1.5)},
		{"stamp an IPv4 option" + unpaddedNote, s.time(many, plain4, whole), id, stampID, nil},
		{"extract an IPv4 option", s.time(many, tagged4, extract), id, extractID, nil},
		{"stamp an IPv6 option" + unpaddedNote, s.time(many, plain6, whole), id, stampID, nil},
		{"extract an IPv6 option", s.time(many, tagged6, extract), id, extractID, nil},
	}
}

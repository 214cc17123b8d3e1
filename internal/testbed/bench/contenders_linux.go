package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/bits-and-blooms/bloom/v3"
	"github.com/cilium/ebpf"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/random"
	"github.com/routeproof/routeproof/tables"
)

// The prover's defaults, and the paper's number of secrets.
const (
	packetSecrets = 312_500
	falsePositive = 0.001
	windows       = 1 << 20
	stampRoutes   = 1024
	// crowdSecrets is about what the paper's busiest prover holds.
	crowdSecrets = 100_000_000
	// stampProbability makes about one tag in a hundred a secret, if every packet is a head.
	stampProbability = 0.01 / protocol.Fragments
	// meanBurst is that of c/driver.c.
	meanBurst = 30
)

// contenders are the loaded programs of the packet benchmark.
type contenders struct {
	grant     *protocol.Expander
	secrets   []uint64
	stamper   *bpf.Stamper
	whole     *bpf.Stamper // its routes carry whole tags
	leaving   *bpf.Stamper // only its egress program runs
	egress    *ebpf.Program
	extractor *bpf.Extractor
	crowded   *bpf.Extractor // its filter is for crowdSecrets
	stock     stockObjects
	classic   classicUsual
	clock     time.Duration // the extractors'
	closers   []func() error
}

// classicUsual is the part of classicObjects that can be loaded.
type classicUsual struct {
	Extract *ebpf.Program  `ebpf:"extract_usual"`
	Cpus    *ebpf.Map      `ebpf:"cpus"`
	Control *ebpf.Variable `ebpf:"control"`
}

func (c *contenders) close() {
	for _, f := range c.closers {
		_ = f()
	}
}

func (c *contenders) load(prefixes []netip.Prefix) (err error) {
	c.grant = protocol.NewExpander(protocol.Grant{Seed: protocol.NewKey(), Count: packetSecrets})
	secrets := make([]uint64, packetSecrets)
	c.grant.Secrets(0, secrets)
	c.secrets = secrets

	if c.extractor, err = bpf.LoadExtractor(bpf.ExtractOptions{Windows: windows}); err != nil {
		return err
	}
	c.closers = append(c.closers, c.extractor.Close)
	err = c.extractor.ReplaceFilter(tables.FilterWords(packetSecrets, falsePositive), func(filter []uint64) {
		for _, s := range secrets {
			tables.Filter(filter).Add(s)
		}
	})
	if err != nil {
		return err
	}
	if err := c.loadCrowded(); err != nil {
		return err
	}
	if c.stamper, err = c.loadStamper(); err != nil {
		return err
	}
	for id := range bpf.RouteID(stampRoutes) {
		c.stamper.SetPlan(1+id, bpf.Plan{Runs: true})
	}
	if err := cover(c.stamper, prefixes); err != nil {
		return err
	}
	if c.leaving, err = c.loadStamper(); err != nil {
		return err
	}
	if c.egress, err = c.leaving.EgressProgram(); err != nil {
		return err
	}
	if err := c.loadStock(prefixes, secrets); err != nil {
		return fmt.Errorf("load the stock baselines: %w", err)
	}
	if err := c.loadClassic(secrets); err != nil {
		return fmt.Errorf("load the classic Bloom baseline: %w", err)
	}
	return nil
}

// loadCrowded repeats a piece of filter, which has the size and density of the whole and is far sooner made.
func (c *contenders) loadCrowded() (err error) {
	const parts, pieces = 8, 64 // a prover keeps a large filter in parts
	if c.crowded, err = bpf.LoadExtractor(bpf.ExtractOptions{Windows: windows}); err != nil {
		return err
	}
	c.closers = append(c.closers, c.crowded.Close)
	piece := make(tables.Filter, tables.FilterWords(crowdSecrets/pieces, falsePositive))
	source := random.New()
	for range crowdSecrets / pieces {
		piece.Add(source.Uint64())
	}
	for part := range parts {
		err = errors.Join(err, c.crowded.ReplaceFilterPart(part, pieces/parts*len(piece), func(filter []uint64) {
			for len(filter) > 0 {
				filter = filter[copy(filter, piece):]
			}
		}))
	}
	return err
}

func (c *contenders) loadStamper() (*bpf.Stamper, error) {
	stamper, err := bpf.LoadStamper(bpf.StampOptions{
		Routes: stampRoutes, QueueDepth: 128, ProbeTimeout: protocol.ProbeTimeout, MTU: 1500, IPv6Nodes: bpf.MaxIPv6Nodes,
		Pause: time.Hour, // the flows rest while other programs have their turn
	})
	if err == nil {
		c.closers = append(c.closers, stamper.Close)
	}
	return stamper, err
}

// cover spreads prefixes over the routes.
func cover(stamper *bpf.Stamper, prefixes []netip.Prefix) error {
	for i, p := range prefixes {
		if err := stamper.Assign(p, bpf.RouteID(1+i%stampRoutes)); err != nil {
			return err
		}
	}
	return nil
}

// serve does the daemons' part before a run. So much time has passed that no flow of the last run is live.
func (c *contenders) serve(s shape) error {
	c.clock += 2 * time.Second
	err := c.classic.Control.Set(classicControl{Tick: uint32(c.clock / (100 * time.Millisecond))})
	for _, extractor := range []*bpf.Extractor{c.extractor, c.crowded} {
		extractor.Tick(c.clock)
		err = errors.Join(err, extractor.Drain(func(bpf.Hit) {}))
	}
	probability := stampProbability
	if s.bursts {
		probability /= meanBurst
	}
	for _, stamper := range []*bpf.Stamper{c.stamper, c.whole} {
		for id := bpf.RouteID(1); id <= stampRoutes; id++ {
			stamper.SetProbability(id, probability)
			for stamper.Enqueue(id, protocol.Tag{Secret: c.secrets[rand.IntN(len(c.secrets))]}.Fragments(), 0) {
			}
		}
		err = errors.Join(err, stamper.Drain(func(bpf.Sent) {}))
	}
	c.await()
	return err
}

func (c *contenders) loadStock(prefixes []netip.Prefix, secrets []uint64) error {
	if err := loadStockObjects(&c.stock, nil); err != nil {
		return err
	}
	c.closers = append(c.closers, c.stock.Close)
	for _, s := range secrets {
		if err := c.stock.Secrets.Update(nil, s, ebpf.UpdateAny); err != nil {
			return err
		}
	}
	for i, p := range prefixes {
		if err := c.stock.Routes.Put(&stockPrefix{Bits: uint32(p.Bits()), Address: p.Addr().As4()}, uint32(i)); err != nil {
			return err
		}
	}
	return nil
}

func (c *contenders) loadClassic(secrets []uint64) error {
	filter := bloom.NewWithEstimates(packetSecrets, falsePositive)
	for _, s := range secrets {
		filter.Add(binary.LittleEndian.AppendUint64(nil, s))
	}
	words := filter.BitSet().Words()
	spec, err := loadClassic()
	if err != nil {
		return err
	}
	config := classicConfig{HotBuckets: 1 << 15, SpillBuckets: windows/4 - 1<<15}
	for i := range config.FlowKey.Word {
		config.FlowKey.Word[i] = random.Uint64()
	}
	spec.Maps[classicMapWindows].MaxEntries, spec.Maps[classicMapFilter].MaxEntries = windows/4, uint32(len(words))
	for i, word := range words {
		spec.Maps[classicMapFilter].Contents = append(spec.Maps[classicMapFilter].Contents, ebpf.MapKV{Key: uint32(i), Value: word})
	}
	if err := errors.Join(spec.Variables[classicVarConfig].Set(config), spec.Variables[classicVarFilterBits].Set(uint64(filter.Cap()))); err != nil {
		return err
	}
	if err := spec.LoadAndAssign(&c.classic, nil); err != nil {
		return err
	}
	c.closers = append(c.closers, c.classic.Extract.Close, c.classic.Cpus.Close)
	return nil
}

// check makes sure that every contender does its job, so that none is fast by
// failing at it: each extractor must find a real tag, and each stamper stamp.
func (c *contenders) check(destination netip.Addr) error {
	f := frame.UDP(netip.MustParseAddrPort("192.0.2.1:7"), netip.AddrPortFrom(destination, 7), 46)
	const tags = 20
	for i := range uint32(tags) {
		for _, id := range c.grant.Tuple(i).Tag(destination).Fragments() {
			frame.FindIPv4(f).SetID(id)
			for _, p := range []*ebpf.Program{c.extractor.Program(), c.classic.Extract, c.stock.StockExtract, c.stock.StockStamp, c.stamper.Program()} {
				if _, err := p.Run(&ebpf.RunOptions{Data: f}); err != nil {
					return err
				}
			}
		}
	}
	var stock, classic uint64
	var cpus []classicCpu
	stamped, err1 := c.stamper.Counters()
	extracted, err2 := c.extractor.Counters()
	if err := errors.Join(err1, err2, c.stock.Found.Get(&stock), c.classic.Cpus.Lookup(uint32(0), &cpus)); err != nil {
		return err
	}
	for i := range cpus {
		classic += cpus[i].Hits
	}
	if packets := uint64(tags * protocol.Fragments); stamped.Stamped < packets || extracted.Hits < tags || classic < tags || stock < tags+packets {
		return fmt.Errorf("a program does not do its job: %d stamped; %d, %d and %d found", stamped.Stamped, extracted.Hits, classic, stock)
	}
	return nil
}

// await has the egress program look closely at one ID in a hundred for the next second, which is the share of probes' packets at stampProbability.
func (c *contenders) await() {
	for id := range uint16(1 << 16 / 100) {
		c.leaving.Await(netip.IPv4Unspecified(), [protocol.Fragments]uint16{100 * id}, true, 0)
	}
}

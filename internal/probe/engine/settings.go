package engine

import (
	"net/netip"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/pace"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

// Options are the keys of a verifier's configuration file that its decisions depend on.
type Options struct {
	ASN           config.ASN      `toml:"asn"`
	ReturnAddress config.Addr     `toml:"return_address"`
	NATAddress    config.Addr     `toml:"nat_address"`
	NATAddress6   config.Addr     `toml:"nat_address6"`
	NATSources    []config.Prefix `toml:"nat_sources"`
	ProbeRate     float64         `toml:"probe_rate"`
	Watch         []config.Prefix `toml:"watch"`
	Exempt        []config.Prefix `toml:"exempt"`
	Busiest       int             `toml:"busiest"`
	PresenceOnly  bool            `toml:"presence_only"`
	CoverTo       []config.Addr   `toml:"cover_to"`
	CoverRate     float64         `toml:"cover_rate"`
	BindLength    bool            `toml:"bind_length"`
	Runs          bool            `toml:"runs"`
	Verdict       Tolerance       `toml:"verdict"`
}

// Tolerance is the [verdict] table: what a path may do without being blamed.
type Tolerance struct {
	FalseAlarmsPerYear float64         `toml:"false_alarms_per_year"`
	Loss               float64         `toml:"loss"`
	Reordering         float64         `toml:"reordering"`
	Lateness           float64         `toml:"lateness"`
	ReplyTimeout       config.Duration `toml:"reply_timeout"`
	Hold               config.Duration `toml:"hold"`
	Convergence        config.Duration `toml:"convergence"`
	IdleAfter          config.Duration `toml:"idle_after"`
	OwnHistory         bool            `toml:"own_history"`
}

// ExpectedRate is the response rate of a path at its tolerated limits.
func (t Tolerance) ExpectedRate() float64 {
	return verdict.ExpectedRate(t.Loss, t.Reordering, t.Lateness)
}

const (
	// MinProbeRate is the lowest rate that can be configured.
	MinProbeRate = 0.01
	// FeedBudget is the default probe budget where feeds make the number of routes unknown.
	FeedBudget = 1000
	// runAlarms is the share of the false alarms that the test of runs gets.
	runAlarms = 1.0 / 16
)

// Defaults returns the options before the file is read.
func Defaults() Options {
	seconds := func(n time.Duration) config.Duration { return config.Duration{Duration: n * time.Second} }
	return Options{ProbeRate: 10, Busiest: 64, CoverRate: 1, BindLength: true, Runs: true, Verdict: Tolerance{
		FalseAlarmsPerYear: 1, Loss: 0.01, Reordering: 0.005, Lateness: 0.005,
		ReplyTimeout: seconds(2), Hold: seconds(5), IdleAfter: seconds(30), Convergence: seconds(5), OwnHistory: true,
	}}
}

// A StaticRoute is a path that the operator gave.
type StaticRoute struct {
	Prefix netip.Prefix
	Path   []uint32          // without prepending
	Via    routing.Neighbour // unset where the file names none
	Rate   float64           // probes a second for each prover
}

// A Carriage is a carrier with its settings.
type Carriage struct {
	Carrier  protocol.Carrier
	MTU      int // zero but for options
	ClampMSS bool
}

// hazardous reports a carrier that some paths reorder or drop, and that must therefore be tried first.
func (c Carriage) hazardous() bool {
	return c.Carrier == protocol.CarrierFlowLabel || c.Carrier == protocol.CarrierOption
}

// Settings are a validated configuration, and the tests that follow from it. They never change.
type Settings struct {
	Options
	// budget is the probes a second of all routes together. The false-alarm budget is spread over them.
	budget      float64
	static      []StaticRoute
	staticRates map[netip.Prefix]float64
	carriers    *bart.Table[Carriage]

	alpha                    float64
	test, wholeTest, runTest *verdict.Test
}

// NewSettings derives the tests for a budget of probes a second.
func NewSettings(o Options, budget float64, static []StaticRoute, carriers *bart.Table[Carriage]) *Settings {
	s := &Settings{
		Options: o, budget: budget, static: static, staticRates: map[netip.Prefix]float64{}, carriers: carriers,
		alpha: verdict.Alpha(o.Verdict.FalseAlarmsPerYear, pace.Overshoot*budget),
	}
	s.test = verdict.NewTest(o.Verdict.ExpectedRate(), s.alpha*(1-runAlarms))
	s.runTest = verdict.NewTest(verdict.ExpectedRunRate(o.Verdict.Loss, o.Verdict.Reordering), s.alpha*runAlarms)
	s.wholeTest = verdict.NewTest(verdict.ExpectedWholeRate(o.Verdict.Loss, o.Verdict.Lateness), s.alpha)
	for _, r := range static {
		s.staticRates[r.Prefix] = r.Rate
	}
	return s
}

// pin sets or clears the pins of the prefixes that the options name.
func (o *Options) pin(table *routing.Table, on bool) {
	for _, p := range o.Watch {
		table.SetPin(p.Prefix, routing.Watched, on)
	}
	for _, p := range o.Exempt {
		table.SetPin(p.Prefix, routing.Exempt, on)
	}
}

// visitLength is how long a prefix stays on a route that it is not planned on, after its last probe there.
func (s *Settings) visitLength() time.Duration { return 2 * s.Verdict.IdleAfter.Duration }

// carriageFor follows the most specific rule that holds the whole prefix.
func (s *Settings) carriageFor(prefix netip.Prefix) Carriage {
	if found, ok := s.carriers.LookupPrefix(prefix); ok {
		return found
	}
	return Carriage{Carrier: protocol.Carriers(prefix.Addr())[0]}
}

// testFor returns the test for a carrier. A whole tag cannot be reordered, and meets loss once.
func (s *Settings) testFor(c Carriage) *verdict.Test {
	if c.Carrier == protocol.CarrierOption {
		return s.wholeTest
	}
	return s.test
}

func (s *Settings) timing() verdict.Timing {
	return verdict.Timing{Hold: s.Verdict.Hold.Duration, Idle: s.Verdict.IdleAfter.Duration, OwnHistory: s.Verdict.OwnHistory}
}

// idleAt is how long a silence must last to mean anything. At a low rate of
// probes, that is a gap of twenty.
func (s *Settings) idleAt(rate float64) time.Duration {
	return max(s.Verdict.IdleAfter.Duration, time.Duration(20/rate*float64(time.Second)))
}

// tag returns the tag of a tuple, which asks for a reply at our return address.
func (o *Options) tag(grant *grants.Held, index uint32) protocol.Tag {
	return grant.Tuple(index).Tag(o.ReturnAddress.Addr)
}

// publicSource is what a NAT beyond this router makes of a source address.
func (o *Options) publicSource(addr netip.Addr) netip.Addr {
	public, listed := o.NATAddress.Addr, false
	if addr.Is6() {
		public = o.NATAddress6.Addr
	}
	for _, p := range o.NATSources {
		if p.Contains(addr) {
			return public
		}
		listed = listed || p.Addr().Is4() == addr.Is4()
	}
	if listed || !public.IsValid() {
		return addr
	}
	return public
}

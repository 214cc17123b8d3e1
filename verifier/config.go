// Package verifier is the daemon that verifies routes. It stamps probes into
// its AS's outgoing traffic, matches the provers' replies, and says which hop
// broke the advertised path.
package verifier

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	maxRoutes     = 4096
	maxPathLength = routing.MaxPathLength
	maxBusiest    = 256
	maxInterfaces = 4096
	mainTable     = 254
	// feedBudget is the default probe_budget where feeds make the number of routes unknown.
	feedBudget   = 1000
	maxProbeRate = 100_000
	minProbeRate = 0.01
)

type file struct {
	config.Header
	ASN               config.ASN      `toml:"asn"`
	Interfaces        []config.Text   `toml:"interfaces"`
	OwnTraffic        []config.Text   `toml:"own_traffic"`
	WaitForInterfaces bool            `toml:"wait_for_interfaces"`
	PinDir            config.Text     `toml:"pin_dir"`
	Attach            bpf.Mode        `toml:"attach"`
	ReturnAddress     config.Addr     `toml:"return_address"`
	ReplyListen       config.Addr     `toml:"reply_listen"`
	NATAddress        config.Addr     `toml:"nat_address"`
	NATAddress6       config.Addr     `toml:"nat_address6"`
	SelfTagging       []config.Prefix `toml:"self_tagging"`
	StampMPLS         bool            `toml:"stamp_mpls"`
	NATSources        []config.Prefix `toml:"nat_sources"`
	StatusListen      config.Listen   `toml:"status_listen"`
	Recorders         []config.Text   `toml:"recorders"`
	StateDir          config.Text     `toml:"state_dir"`
	ProbeRate         float64         `toml:"probe_rate"`
	ProbeBudget       float64         `toml:"probe_budget"`
	Watch             []config.Prefix `toml:"watch"`
	Busiest           int             `toml:"busiest"`
	PresenceOnly      bool            `toml:"presence_only"`
	KernelTable       uint32          `toml:"kernel_table"`
	CoverTo           []config.Addr   `toml:"cover_to"`
	CoverRate         float64         `toml:"cover_rate"`
	GrantSize         int             `toml:"grant_size"`
	StampDFClear      bool            `toml:"stamp_df_clear"`
	TagShare          float64         `toml:"tag_share"`
	HideTiming        bool            `toml:"hide_timing"`
	BindLength        bool            `toml:"bind_length"`
	Verdict           verdictFile     `toml:"verdict"`
	Provers           []proverFile    `toml:"prover"`
	Routes            []routeFile     `toml:"route"`
	Carriers          []carrierFile   `toml:"carrier"`
	Feeds             []feed.Config   `toml:"feed"`
	Alert             alert.Config    `toml:"alert"`
}

type verdictFile struct {
	FalseAlarmsPerYear float64         `toml:"false_alarms_per_year"`
	Loss               float64         `toml:"loss"`
	Reordering         float64         `toml:"reordering"`
	Lateness           float64         `toml:"lateness"`
	ReplyTimeout       config.Duration `toml:"reply_timeout"`
	Hold               config.Duration `toml:"hold"`
	Convergence        config.Duration `toml:"convergence"`
	IdleAfter          config.Duration `toml:"idle_after"`
}

type proverFile struct {
	ASN config.ASN `toml:"asn"`
	portal.Access
}

type routeFile struct {
	Prefix    config.Prefix    `toml:"prefix"`
	ASPath    []config.ASN     `toml:"as_path"`
	NextHop   config.Addr      `toml:"next_hop"`
	ProbeRate *float64         `toml:"probe_rate"`
	Carrier   protocol.Carrier `toml:"carrier"`
	optionFile
}

type routeConfig struct {
	prefix  netip.Prefix
	path    []uint32 // without prepending
	nextHop netip.Addr
	rate    float64 // probes a second for each prover
}

// Config is a validated configuration.
type Config struct {
	file         file
	stateDir     string
	pinDir       string // empty for the default
	carriers     *bart.Table[carriage]
	expectedRate float64
	portals      map[uint32]*portal.Client
	routes       []routeConfig
	staticRates  map[netip.Prefix]float64
}

func seconds(n time.Duration) config.Duration { return config.Duration{Duration: n * time.Second} }

// LoadConfig reads and validates a file, and the certificates that it names.
func LoadConfig(path string) (*Config, error) {
	f := file{
		StatusListen: status.DefaultAddress, StateDir: "/var/lib/routeproof/verifier", ProbeRate: 10, BindLength: true, HideTiming: true, TagShare: 1,
		Busiest: 64, KernelTable: mainTable, CoverRate: 1, Alert: alert.Defaults(),
		Verdict: verdictFile{
			FalseAlarmsPerYear: 1, Loss: 0.01, Reordering: 0.005, Lateness: 0.005,
			ReplyTimeout: seconds(2), Hold: seconds(5), IdleAfter: seconds(30), Convergence: seconds(5),
		},
	}
	c, err := config.Load(path, config.Verifier, &f)
	if err != nil {
		return nil, err
	}
	c.Require(f.ASN != 0, "asn is missing; give this network's AS number")
	checkAddresses(c, &f)
	config.Between(c, "probe_rate", f.ProbeRate, minProbeRate, maxProbeRate)
	config.Between(c, "tag_share", f.TagShare, 0.01, 1)
	checkFeeds(c, &f)
	checkRecorders(c, f.Recorders)
	if f.GrantSize != 0 {
		config.Between(c, "grant_size", f.GrantSize, 256, protocol.MaxGrantCount)
	}
	cfg := &Config{
		file: f, stateDir: c.Path("state_dir", f.StateDir), expectedRate: checkVerdict(c, f.Verdict),
		portals: map[uint32]*portal.Client{},
	}
	cfg.carriers, cfg.pinDir = checkCarriers(c, &f), string(f.PinDir)
	if strings.EqualFold(cfg.pinDir, bpf.NoPins) {
		cfg.pinDir = bpf.NoPins
	} else if cfg.pinDir != "" {
		cfg.pinDir = c.Path("pin_dir", f.PinDir)
	}
	cfg.routes, cfg.staticRates = checkRoutes(c, f), map[netip.Prefix]float64{}
	for _, r := range cfg.routes {
		cfg.staticRates[r.prefix] = r.rate
	}
	for i, p := range f.Provers {
		c.Require(p.ASN != 0, "prover %d has no asn; give the AS that runs it", i+1)
		c.Require(cfg.portals[uint32(p.ASN)] == nil, "prover AS%d appears twice; remove one", p.ASN)
		cfg.portals[uint32(p.ASN)] = portal.NewClient(c, fmt.Sprintf("prover AS%d", p.ASN), p.Access)
	}
	return cfg, c.Err()
}

func checkAddresses(c *config.Checker, f *file) {
	c.Require(len(f.Interfaces)+len(f.OwnTraffic) > 0, "interfaces is missing; list the inside interfaces, where outgoing traffic arrives")
	for key, list := range map[string][]config.Text{"interfaces": f.Interfaces, "own_traffic": f.OwnTraffic} {
		c.Require(len(list) <= maxInterfaces, "%s has %d names; the limit is %d, and a pattern such as \"ppp*\" counts as one", key, len(list), maxInterfaces)
		for i, name := range list[:min(len(list), maxInterfaces)] {
			_, malformed := path.Match(string(name), "")
			c.Require(name != "" && malformed == nil, "%s has %q, which is neither a name nor a pattern such as \"ppp*\"; correct it", key, name)
			c.Require(slices.Index(list, name) == i, "%s names %q twice; remove one", key, name)
		}
	}
	c.Require(f.ReturnAddress.IsGlobalUnicast(), "return_address is missing or not routable; give the address that provers' replies should go to")
	if !f.ReplyListen.IsValid() {
		f.ReplyListen = f.ReturnAddress
	}
	c.Require(!f.NATAddress.Is6(), "nat_address is IPv6; give that as nat_address6")
	c.Require(!f.NATAddress6.Is4(), "nat_address6 is IPv4; give that as nat_address")
	for _, p := range f.NATSources {
		c.Require(f.NATAddress.IsValid() || p.Addr().Is6(), "nat_sources needs nat_address; give the address that those sources become")
		c.Require(f.NATAddress6.IsValid() || p.Addr().Is4(), "nat_sources has %s, which needs nat_address6; give the address that those sources become", p)
	}
	c.Require(len(f.SelfTagging) <= bpf.MaxSpared, "self_tagging has %d prefixes; the limit is %d", len(f.SelfTagging), bpf.MaxSpared)
}

func checkFeeds(c *config.Checker, f *file) {
	feed.Validate(c, f.Feeds, f.ASN)
	f.Alert.Validate(c)
	if f.Alert.Router == "" {
		name, _ := os.Hostname() // the AS number will do
		f.Alert.Router = config.Text(cmp.Or(name, fmt.Sprint("AS", f.ASN)))
	}
	if f.ProbeBudget != 0 {
		config.Between(c, "probe_budget", f.ProbeBudget, minProbeRate, 10*maxProbeRate)
	}
	config.Between(c, "busiest", f.Busiest, 0, maxBusiest)
	config.Between(c, "cover_rate", f.CoverRate, minProbeRate, 100)
	c.Require(f.KernelTable != 0, "kernel_table is 0; give a routing table's number, or leave it out for main")
	c.Require(len(f.CoverTo) <= 256, "cover_to has %d addresses; the limit is 256", len(f.CoverTo))
	for _, to := range f.CoverTo {
		c.Require(slices.ContainsFunc(f.Watch, func(p config.Prefix) bool { return p.Contains(to.Addr) }) ||
			slices.ContainsFunc(f.Routes, func(r routeFile) bool { return r.Prefix.Contains(to.Addr) }),
			"cover_to has %s, which is in no watched prefix and no [[route]]; add its prefix to watch", to)
	}
}

func checkVerdict(c *config.Checker, v verdictFile) (expectedRate float64) {
	config.Between(c, "verdict.false_alarms_per_year", v.FalseAlarmsPerYear, 0.001, 1e6)
	config.Between(c, "verdict.loss", v.Loss, 0.0001, 0.2)
	config.Between(c, "verdict.reordering", v.Reordering, 0, 0.2)
	config.Between(c, "verdict.lateness", v.Lateness, 0, 0.2)
	config.Between(c, "verdict.reply_timeout", v.ReplyTimeout.Duration, 500*time.Millisecond, time.Minute)
	// A prover's report of its own loss needs about two seconds to arrive.
	config.Between(c, "verdict.hold", v.Hold.Duration, 2*time.Second, time.Hour)
	config.Between(c, "verdict.idle_after", v.IdleAfter.Duration, 2*time.Second, 24*time.Hour)
	config.Between(c, "verdict.convergence", v.Convergence.Duration, time.Second, 10*time.Minute)
	return verdict.ExpectedRate(v.Loss, v.Reordering, v.Lateness)
}

func checkRoutes(c *config.Checker, f file) (routes []routeConfig) {
	c.Require(len(f.Routes)+len(f.Feeds) > 0, "there is no [[feed]] and no [[route]]; add a feed from BGP, or a route with prefix and as_path")
	c.Require(len(f.Routes)+len(f.Watch) <= maxRoutes, "there are %d routes and watched prefixes; the limit is %d", len(f.Routes)+len(f.Watch), maxRoutes)
	seen := map[netip.Prefix]bool{}
	for i, r := range f.Routes {
		route := routeConfig{prefix: r.Prefix.Prefix, nextHop: r.NextHop.Addr, rate: f.ProbeRate}
		c.Require(route.prefix.IsValid(), "route %d has no prefix; give one such as \"198.51.100.0/24\"", i+1)
		c.Require(!seen[route.prefix], "route %s appears twice; remove one", route.prefix)
		seen[route.prefix] = true
		c.Require(!route.prefix.Addr().Is6() || !route.nextHop.Is4(), "route %s is IPv6, and its next_hop is not; correct it", route.prefix)
		if r.ProbeRate != nil {
			route.rate = *r.ProbeRate
			config.Between(c, fmt.Sprintf("the probe_rate of route %s", route.prefix), route.rate, minProbeRate, maxProbeRate)
		}
		hops := slices.Compact(slices.Concat([]config.ASN{f.ASN}, r.ASPath))
		c.Require(len(hops) > 1, "route %s has no as_path; list the ASes from the next one to the origin", route.prefix)
		c.Require(len(hops) <= maxPathLength+1, "route %s has more than %d ASes, which is the limit", route.prefix, maxPathLength)
		for j, asn := range hops[1:min(len(hops), maxPathLength+1)] {
			c.Require(asn != 0, "the as_path of route %s holds AS 0; correct it", route.prefix)
			c.Require(slices.Index(hops, asn) == j+1, "the as_path of route %s loops through AS%d; correct it", route.prefix, asn)
			route.path = append(route.path, uint32(asn))
		}
		routes = append(routes, route)
	}
	return routes
}

// publicSource is the source address that provers see on a packet from addr.
func (c *Config) publicSource(addr netip.Addr) netip.Addr {
	public, listed := c.file.NATAddress.Addr, false
	if addr.Is6() {
		public = c.file.NATAddress6.Addr
	}
	for _, p := range c.file.NATSources {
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

// String sums the configuration up in a line.
func (c *Config) String() string {
	return fmt.Sprintf("verifier of AS%d; routes: %d; feeds: %d; provers: %d; expected response rate: %.3f", c.file.ASN, len(c.routes), len(c.file.Feeds), len(c.portals), c.expectedRate)
}

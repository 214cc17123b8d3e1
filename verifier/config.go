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
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	maxRoutes     = 4096
	maxPathLength = routing.MaxPathLength
	maxBusiest    = 256
	maxInterfaces = 4096
	mainTable     = 254
	maxProbeRate  = 100_000
	minProbeRate  = engine.MinProbeRate
)

type file struct {
	config.Header
	engine.Options
	Interfaces        []config.Text   `toml:"interfaces"`
	OwnTraffic        []config.Text   `toml:"own_traffic"`
	Uplinks           []config.Text   `toml:"uplinks"`
	WaitForInterfaces bool            `toml:"wait_for_interfaces"`
	PinDir            config.Text     `toml:"pin_dir"`
	Attach            bpf.Mode        `toml:"attach"`
	ReplyListen       config.Addr     `toml:"reply_listen"`
	SelfTagging       []config.Prefix `toml:"self_tagging"`
	StampMPLS         bool            `toml:"stamp_mpls"`
	StatusListen      config.Listen   `toml:"status_listen"`
	Recorders         []config.Text   `toml:"recorders"`
	StateDir          config.Text     `toml:"state_dir"`
	ProbeBudget       float64         `toml:"probe_budget"`
	KernelTable       uint32          `toml:"kernel_table"`
	GrantSize         int             `toml:"grant_size"`
	StampDFClear      bool            `toml:"stamp_df_clear"`
	TagShare          float64         `toml:"tag_share"`
	HideTiming        bool            `toml:"hide_timing"`
	Provers           []proverFile    `toml:"prover"`
	Routes            []routeFile     `toml:"route"`
	Carriers          []carrierFile   `toml:"carrier"`
	Feeds             []feed.Config   `toml:"feed"`
	Alert             alert.Config    `toml:"alert"`
}

type proverFile struct {
	ASN config.ASN `toml:"asn"`
	portal.Access
}

type routeFile struct {
	Prefix    config.Prefix    `toml:"prefix"`
	ASPath    []config.ASN     `toml:"as_path"`
	NextHop   config.Addr      `toml:"next_hop"`
	Interface config.Text      `toml:"interface"`
	ProbeRate *float64         `toml:"probe_rate"`
	Carrier   protocol.Carrier `toml:"carrier"`
	optionFile
}

// Config is a validated configuration.
type Config struct {
	file     file
	stateDir string
	pinDir   string // empty for the default
	carriers *bart.Table[engine.Carriage]
	portals  map[uint32]*portal.Client
	routes   []engine.StaticRoute
}

// LoadConfig reads and validates a file, and the certificates that it names.
func LoadConfig(path string) (*Config, error) {
	f := file{
		Options: engine.Defaults(), Alert: alert.Defaults(), KernelTable: mainTable, HideTiming: true, TagShare: 1,
		StatusListen: status.DefaultAddress, StateDir: "/var/lib/routeproof/verifier",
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
	cfg := &Config{file: f, stateDir: c.Path("state_dir", f.StateDir), portals: map[uint32]*portal.Client{}}
	checkVerdict(c, f.Verdict)
	cfg.carriers, cfg.pinDir = checkCarriers(c, &f), string(f.PinDir)
	if strings.EqualFold(cfg.pinDir, bpf.NoPins) {
		cfg.pinDir = bpf.NoPins
	} else if cfg.pinDir != "" {
		cfg.pinDir = c.Path("pin_dir", f.PinDir)
	}
	cfg.routes = checkRoutes(c, f)
	for i, p := range f.Provers {
		c.Require(p.ASN != 0, "prover %d has no asn; give the AS that runs it", i+1)
		c.Require(cfg.portals[uint32(p.ASN)] == nil, "prover AS%d appears twice; remove one", p.ASN)
		cfg.portals[uint32(p.ASN)] = portal.NewClient(c, fmt.Sprintf("prover AS%d", p.ASN), p.Access)
	}
	return cfg, c.Err()
}

func checkAddresses(c *config.Checker, f *file) {
	c.Require(len(f.Interfaces)+len(f.OwnTraffic) > 0, "interfaces is missing; list the inside interfaces, where outgoing traffic arrives")
	for key, list := range map[string][]config.Text{"interfaces": f.Interfaces, "own_traffic": f.OwnTraffic, "uplinks": f.Uplinks} {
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
	c.Require(len(f.Exempt) <= maxRoutes, "exempt has %d prefixes; the limit is %d", len(f.Exempt), maxRoutes)
	exempt := new(bart.Lite)
	for _, p := range f.Exempt {
		exempt.Insert(p.Prefix)
	}
	for _, p := range f.Watch {
		c.Require(!exempt.LookupPrefix(p.Prefix), "%s is watched, and all of it is exempt; remove one of the two", p)
	}
	for _, r := range f.Routes {
		c.Require(!exempt.LookupPrefix(r.Prefix.Prefix), "all of route %s is exempt; remove the route, or narrow exempt", r.Prefix)
	}
	c.Require(len(f.CoverTo) <= 256, "cover_to has %d addresses; the limit is 256", len(f.CoverTo))
	for _, to := range f.CoverTo {
		c.Require(slices.ContainsFunc(f.Watch, func(p config.Prefix) bool { return p.Contains(to.Addr) }) ||
			slices.ContainsFunc(f.Routes, func(r routeFile) bool { return r.Prefix.Contains(to.Addr) }),
			"cover_to has %s, which is in no watched prefix and no [[route]]; add its prefix to watch", to)
	}
}

func checkVerdict(c *config.Checker, v engine.Tolerance) {
	config.Between(c, "verdict.false_alarms_per_year", v.FalseAlarmsPerYear, 0.001, 1e6)
	config.Between(c, "verdict.loss", v.Loss, 0.0001, 0.2)
	config.Between(c, "verdict.reordering", v.Reordering, 0, 0.2)
	config.Between(c, "verdict.lateness", v.Lateness, 0, 0.2)
	config.Between(c, "verdict.reply_timeout", v.ReplyTimeout.Duration, 500*time.Millisecond, time.Minute)
	// A prover's report of its own loss needs about two seconds to arrive.
	config.Between(c, "verdict.hold", v.Hold.Duration, 2*time.Second, time.Hour)
	config.Between(c, "verdict.idle_after", v.IdleAfter.Duration, 2*time.Second, 24*time.Hour)
	config.Between(c, "verdict.convergence", v.Convergence.Duration, time.Second, 10*time.Minute)
}

func checkRoutes(c *config.Checker, f file) (routes []engine.StaticRoute) {
	c.Require(len(f.Routes)+len(f.Feeds) > 0, "there is no [[feed]] and no [[route]]; add a feed from BGP, or a route with prefix and as_path")
	c.Require(len(f.Routes)+len(f.Watch) <= maxRoutes, "there are %d routes and watched prefixes; the limit is %d", len(f.Routes)+len(f.Watch), maxRoutes)
	seen := map[netip.Prefix][]routing.Neighbour{}
	for i, r := range f.Routes {
		route := engine.StaticRoute{Prefix: r.Prefix.Prefix, Via: routing.Neighbour{Addr: r.NextHop.Addr, Link: string(r.Interface)}, Rate: f.ProbeRate}
		c.Require(route.Prefix.IsValid(), "route %d has no prefix; give one such as \"198.51.100.0/24\"", i+1)
		c.Require(!slices.ContainsFunc(seen[route.Prefix], func(other routing.Neighbour) bool {
			return other == route.Via || other == routing.Neighbour{} || route.Via == routing.Neighbour{}
		}), "route %s appears twice; remove one, or give each a next_hop of its own", route.Prefix)
		seen[route.Prefix] = append(seen[route.Prefix], route.Via)
		c.Require(len(route.Via.Link) <= 15 && !strings.ContainsAny(route.Via.Link, "*?[/ "), "the interface of route %s is no interface's name; give the one that faces the neighbour", route.Prefix)
		c.Require(!route.Prefix.Addr().Is6() || !r.NextHop.Is4(), "route %s is IPv6, and its next_hop is not; correct it", route.Prefix)
		if r.ProbeRate != nil {
			route.Rate = *r.ProbeRate
			config.Between(c, fmt.Sprintf("the probe_rate of route %s", route.Prefix), route.Rate, minProbeRate, maxProbeRate)
		}
		hops := slices.Compact(slices.Concat([]config.ASN{f.ASN}, r.ASPath))
		c.Require(len(hops) > 1, "route %s has no as_path; list the ASes from the next one to the origin", route.Prefix)
		c.Require(len(hops) <= maxPathLength+1, "route %s has more than %d ASes, which is the limit", route.Prefix, maxPathLength)
		for j, asn := range hops[1:min(len(hops), maxPathLength+1)] {
			c.Require(asn != 0, "the as_path of route %s holds AS 0; correct it", route.Prefix)
			// Our own AS may come again, as a second site.
			c.Require(slices.Index(hops[1:], asn) == j, "the as_path of route %s loops through AS%d; correct it", route.Prefix, asn)
			route.Path = append(route.Path, uint32(asn))
		}
		routes = append(routes, route)
	}
	return routes
}

// String sums the configuration up in a line.
func (c *Config) String() string {
	return fmt.Sprintf("verifier of AS%d; routes: %d; feeds: %d; provers: %d; expected response rate: %.3f", c.file.ASN, len(c.routes), len(c.file.Feeds), len(c.portals), c.file.Verdict.ExpectedRate())
}

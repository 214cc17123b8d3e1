// Package prover is the daemon that answers probes. It finds secrets in the
// traffic that enters its AS, and sends an anonymous, delayed reply to each.
package prover

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/tables"
)

// maxRules keeps the list of neighbours within a heartbeat.
const maxRules = 10_000

type file struct {
	config.Header
	ASN                 config.ASN    `toml:"asn"`
	Attach              bpf.Mode      `toml:"attach"`
	WaitForInterfaces   bool          `toml:"wait_for_interfaces"`
	BehindBorder        *bool         `toml:"behind_border"`
	NameNeighbor        bool          `toml:"name_neighbor"`
	PinDir              config.Text   `toml:"pin_dir"`
	StateDir            config.Text   `toml:"state_dir"`
	MetricsListen       config.Listen `toml:"metrics_listen"`
	ReplySource         config.Word   `toml:"reply_source"`
	ReplySource6        config.Word   `toml:"reply_source6"`
	FlowWindows         int           `toml:"flow_windows"`
	FilterFalsePositive float64       `toml:"filter_false_positive"`
	MaxSecrets          int           `toml:"max_secrets"`
	Portal              portal.Access `toml:"portal"`
	Ingress             []ingressFile `toml:"ingress"`
}

type ingressFile struct {
	Interface config.Text `toml:"interface"`
	Neighbor  config.ASN  `toml:"neighbor"`
	VLAN      int         `toml:"vlan"`
	InnerVLAN int         `toml:"inner_vlan"`
	MAC       config.MAC  `toml:"mac"`
}

// Config is a validated configuration.
type Config struct {
	asn               uint32
	attach            bpf.Mode
	stateDir          string
	metricsListen     string
	replySource       netip.Addr // unspecified for the router's own address
	replySource6      netip.Addr
	pinDir            string // empty for the default
	waitForInterfaces bool
	behindBorder      *bool // nil to tell by whether the machine forwards
	nameNeighbor      bool
	flowWindows       int
	falsePositive     float64
	maxSecrets        int
	portal            *portal.Client
	ingress           []ingressFile
}

// LoadConfig reads and validates a file, and the certificates that it names.
func LoadConfig(path string) (*Config, error) {
	f := file{ReplySource6: "own", StateDir: "/var/lib/routeproof/prover", MetricsListen: "127.0.0.1:8480", FlowWindows: 1 << 20, FilterFalsePositive: 0.001, MaxSecrets: 200_000_000}
	c, err := config.Load(path, config.Prover, &f)
	if err != nil {
		return nil, err
	}
	c.Require(f.ASN != 0, "asn is missing; give this network's AS number")
	c.Require(!f.Portal.Offline, "portal: a prover needs its portal; remove offline")
	config.Between(c, "flow_windows", f.FlowWindows, 1024, 1<<26)
	config.Between(c, "filter_false_positive", f.FilterFalsePositive, 0.00001, 0.05)
	config.Between(c, "max_secrets", f.MaxSecrets, 1, tables.MaxSecrets/2)

	source := config.Addr{Addr: netip.IPv4Unspecified()}
	if f.ReplySource != "own" {
		c.Require(source.UnmarshalText([]byte(f.ReplySource)) == nil && source.Is4() && source.IsGlobalUnicast(),
			"reply_source is %q; give the IPv4 address that all provers share, or \"own\" if source filters would drop that", f.ReplySource)
	}

	source6 := config.Addr{Addr: netip.IPv6Unspecified()}
	if f.ReplySource6 != "own" {
		c.Require(source6.UnmarshalText([]byte(f.ReplySource6)) == nil && source6.Is6() && source6.IsGlobalUnicast(),
			"reply_source6 is %q; give the IPv6 address that all provers share, or \"own\"", f.ReplySource6)
	}
	pinDir := string(f.PinDir)
	if strings.EqualFold(pinDir, bpf.NoPins) {
		pinDir = bpf.NoPins
	} else if pinDir != "" {
		pinDir = c.Path("pin_dir", f.PinDir)
	}

	c.Require(len(f.Ingress) <= maxRules, "there are %d [[ingress]] rules; the limit is %d", len(f.Ingress), maxRules)
	c.Require(len(f.Ingress) > 0, "there is no [[ingress]]; add one for each neighbouring AS")
	seen := map[ingressFile]bool{}
	for i, in := range f.Ingress {
		c.Require(in.Interface != "", "ingress %d has no interface; name the one that faces the neighbour", i+1)
		c.Require(!strings.ContainsAny(string(in.Interface), "*?["), "ingress %d has the pattern %q; name one interface, as each faces its own neighbour", i+1, in.Interface)
		c.Require((in.Neighbor != 0 || f.BehindBorder != nil && *f.BehindBorder) && in.Neighbor != f.ASN,
			"ingress %d has no neighbor; give the AS on the other side of %s, or on a server set behind_border = true", i+1, in.Interface)
		config.Between(c, fmt.Sprintf("the vlan of ingress %d", i+1), in.VLAN, 0, 4094)
		config.Between(c, fmt.Sprintf("the inner_vlan of ingress %d", i+1), in.InnerVLAN, 0, 4094)
		c.Require(in.InnerVLAN == 0 || in.VLAN != 0, "ingress %d has an inner_vlan; give the outer vlan too", i+1)
		in.Neighbor = 0
		c.Require(!seen[in], "ingress %d matches the same frames on %s as an earlier one; tell them apart by vlan or mac", i+1, in.Interface)
		seen[in] = true
	}
	cfg := &Config{
		asn: uint32(f.ASN), attach: f.Attach, stateDir: c.Path("state_dir", f.StateDir), replySource: source.Addr,
		replySource6: source6.Addr, pinDir: pinDir, waitForInterfaces: f.WaitForInterfaces, behindBorder: f.BehindBorder,
		nameNeighbor: f.NameNeighbor, flowWindows: f.FlowWindows, falsePositive: f.FilterFalsePositive, maxSecrets: f.MaxSecrets,
		portal: portal.NewClient(c, "portal", f.Portal), ingress: f.Ingress, metricsListen: string(f.MetricsListen),
	}
	return cfg, c.Err()
}

// String sums the configuration up in a line.
func (c *Config) String() string {
	return fmt.Sprintf("prover of AS%d; ingress rules: %d", c.asn, len(c.ingress))
}

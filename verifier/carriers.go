package verifier

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	// safeMTU is what every IPv6 path, and nearly every IPv4 path, carries.
	safeMTU = 1280
	minMTU  = 576
	maxMTU  = 65535
)

// carrierFile turns a carrier on for the routes within a prefix.
type carrierFile struct {
	Prefix config.Prefix    `toml:"prefix"`
	Type   protocol.Carrier `toml:"type"`
	optionFile
}

// optionFile is what a route or a [[carrier]] may say of whole tags.
type optionFile struct {
	PathMTU  int  `toml:"path_mtu"`
	ClampMSS bool `toml:"clamp_mss"`
}

func checkCarriers(c *config.Checker, f *file) *bart.Table[engine.Carriage] {
	table := new(bart.Table[engine.Carriage])
	add := func(what string, prefix netip.Prefix, carrier protocol.Carrier, o optionFile) {
		usual := protocol.Carriers(prefix.Addr())[0]
		carried := engine.Carriage{Carrier: cmp.Or(carrier, usual)}
		c.Require(carrier != protocol.CarrierFlowLabel && carrier != protocol.CarrierNone || prefix.Addr().Is6(), "%s is IPv4, and %q is for IPv6; use \"id\" or \"option\"", what, carrier)
		c.Require(carrier != protocol.CarrierID || prefix.Addr().Is4(), "%s is IPv6, which has no ID; use \"flow-label\" or \"option\"", what)
		if carrier == protocol.CarrierOption {
			carried.MTU, carried.ClampMSS = cmp.Or(o.PathMTU, safeMTU), o.ClampMSS
			config.Between(c, "the path_mtu of "+what, carried.MTU, minMTU, maxMTU)
		} else {
			c.Require(o == optionFile{}, "%s has path_mtu or clamp_mss, which only the carrier \"option\" takes; remove them, or use that", what)
		}
		if _, twice := table.Get(prefix); carrier != "" && prefix.IsValid() {
			c.Require(!twice, "%s is given a carrier twice; remove one", prefix)
			table.Insert(prefix, carried)
		}
	}
	c.Require(len(f.Carriers) <= maxRoutes, "there are %d [[carrier]] tables; the limit is %d", len(f.Carriers), maxRoutes)
	for i, rule := range f.Carriers {
		c.Require(rule.Prefix.IsValid(), "carrier %d has no prefix; give one such as \"2001:db8::/32\"", i+1)
		c.Require(rule.Type != "", "carrier %d has no type; give \"flow-label\" or \"option\"", i+1)
		add(fmt.Sprint("carrier ", rule.Prefix), rule.Prefix.Prefix, rule.Type, rule.optionFile)
	}
	for _, r := range f.Routes {
		add(fmt.Sprint("route ", r.Prefix), r.Prefix.Prefix, r.Carrier, r.optionFile)
	}
	return table
}

// uses reports whether a carrier is on for some prefix of a family.
func (c *Config) uses(carrier protocol.Carrier, v6 bool) bool {
	for prefix, found := range c.carriers.All() {
		if found.Carrier == carrier && prefix.Addr().Is6() == v6 {
			return true
		}
	}
	return false
}

func (c *Config) usesOptions() bool {
	return c.uses(protocol.CarrierOption, false) || c.uses(protocol.CarrierOption, true)
}

func (c *Config) stampsIPv6() bool {
	return c.uses(protocol.CarrierFlowLabel, true) || c.uses(protocol.CarrierOption, true)
}

// Cautions says, for each carrier that is on and bends a standard, what it can break.
func (c *Config) Cautions() (all []string) {
	if c.uses(protocol.CarrierFlowLabel, true) {
		all = append(all, "the carrier flow-label gives each packet another label, against RFC 6437: a router or load balancer that hashes on it "+
			"reorders or breaks users' flows. The trial finds that only as far as the last prover; turn it on only for destinations whose network you know")
	}
	if c.uses(protocol.CarrierOption, false) {
		all = append(all, "the carrier option adds an IPv4 option, which many networks drop or forward slowly. "+
			"The trial finds dropping only as far as the last prover; check that the destination's firewall lets option 30 in")
	}
	if c.uses(protocol.CarrierOption, true) {
		all = append(all, "the carrier option inserts an IPv6 destination option, against RFC 8200, and many networks drop those. "+
			"The trial finds that only as far as the last prover; check that the destination's firewall lets extension headers in")
	}
	for prefix, found := range c.carriers.AllSorted() {
		if found.MTU > safeMTU {
			return append(all, fmt.Sprintf("options grow packets to %s up to %d bytes: if the path takes less, and its \"packet too big\" returns "+
				"through another router, large packets are lost for good; lower path_mtu unless you know the path", prefix, found.MTU))
		}
	}
	return all
}

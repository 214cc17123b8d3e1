package sixpack

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/session"
	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/ops/config"
)

// The modes: what a router gets for a prefix.
const (
	modeBest  = "best"  // the route that SELECT-BEST chooses
	modeLocal = "local" // the best by rank alone
	modeAll   = "all"   // every route, with ADD-PATH
)

// maxPassword is TCP-MD5's limit on Linux.
const maxPassword = 80

// A MemberConfig is a member's validated configuration.
type MemberConfig struct {
	listen, metricsListen string
	mode                  config.Word
	bgp                   session.Settings
	routers               []routerConfig
}

type routerConfig struct {
	address  netip.Addr
	password string
	client   client.Settings
}

type memberFile struct {
	config.Header
	ASN           config.ASN      `toml:"asn"`
	ExchangeASN   config.ASN      `toml:"exchange_asn"`
	Mode          config.Word     `toml:"mode"`
	Listen        config.Listen   `toml:"listen"`
	MetricsListen config.Listen   `toml:"metrics_listen"`
	RouterID      config.Addr     `toml:"router_id"`
	HoldTime      config.Duration `toml:"hold_time"`
	StaleTime     config.Duration `toml:"stale_time"`
	Server1       remote          `toml:"server1"`
	Server2       remote          `toml:"server2"`
	Routers       []struct {
		Address  config.Addr `toml:"address"`
		Key      config.Text `toml:"key"`
		Password string      `toml:"password"`
	} `toml:"router"`
	Export policy.Export `toml:"export"`
	Rank   policy.Rank   `toml:"rank"`
}

// LoadMemberConfig reads a member's file, and the keys that it names.
func LoadMemberConfig(path string) (*MemberConfig, error) {
	rules := policy.Default(0)
	f := memberFile{
		Mode: modeBest, Listen: ":179", RouterID: config.Addr{Addr: netip.AddrFrom4([4]byte{192, 0, 2, 255})}, Export: rules.Export, Rank: rules.Rank,
		HoldTime: config.Duration{Duration: 90 * time.Second}, StaleTime: config.Duration{Duration: 5 * time.Minute},
	}
	c, err := config.Load(path, config.SixpackMember, &f)
	if err != nil {
		return nil, err
	}
	c.Require(f.ASN != 0, "asn is missing; give your AS number")
	c.Require(f.ExchangeASN != 0 && f.ExchangeASN != f.ASN, "exchange_asn is missing, or your own; give the AS number of the exchange's route server")
	c.Require(slices.Contains([]config.Word{modeBest, modeLocal, modeAll}, f.Mode), "mode is %q; give %q, %q or %q", f.Mode, modeBest, modeLocal, modeAll)
	c.Require(f.Listen != "", "listen is empty; give an address and port, or remove the key")
	c.Require(!f.RouterID.IsUnspecified(), "router_id is 0.0.0.0; give another, or remove the key")
	config.Between(c, "hold_time", f.HoldTime.Duration, 3*time.Second, time.Hour)
	config.Between(c, "stale_time", f.StaleTime.Duration, time.Second, 24*time.Hour)
	rules = &policy.Policy{ExchangeASN: uint32(f.ExchangeASN), Export: f.Export, Rank: f.Rank}
	rules.Check(c)
	c.Require(f.Mode == modeBest || f.Rank.Order == policy.RankFirst, "rank.order is %q, but port load counts only in mode %q", f.Rank.Order, modeBest)

	shared, seen := client.Settings{Policy: rules, SelectBest: f.Mode == modeBest, StaleTime: f.StaleTime.Duration}, pins{}
	for i, s := range []remote{f.Server1, f.Server2} {
		c.Require(s.Address.hostPort != "", "server%d.address is missing; ask the exchange for it", i+1)
		seen.add(c, fmt.Sprint("server", i+1), s.Pin)
		shared.Servers[i] = client.Server{Address: s.Address.hostPort, Pin: s.Pin}
	}
	cfg := &MemberConfig{
		listen: string(f.Listen), metricsListen: string(f.MetricsListen), mode: f.Mode,
		bgp: session.Settings{LocalASN: uint32(f.ExchangeASN), PeerASN: uint32(f.ASN), PeerKey: "asn", RouterID: f.RouterID.Addr, Hold: f.HoldTime.Duration},
	}
	if f.Mode == modeAll {
		cfg.bgp.AddPath = bgp.BGP_ADD_PATH_SEND
	}
	c.Require(len(f.Routers) > 0, "there is no [[router]]; add one with its address and key")
	for i, r := range f.Routers {
		whose := fmt.Sprint("router ", i+1)
		c.Require(r.Address.IsValid(), "%s: address is missing; give the one that it connects from", whose)
		c.Require(!slices.ContainsFunc(cfg.routers, func(o routerConfig) bool { return o.address == r.Address.Addr }), "two routers have the address %s", r.Address)
		c.Require(len(r.Password) <= maxPassword, "%s: password is longer than the limit of %d bytes", whose, maxPassword)
		if shared.Identity = loadKey(c, whose+": key", r.Key); shared.Identity != nil {
			seen.add(c, whose, shared.Identity.Pin())
		}
		cfg.routers = append(cfg.routers, routerConfig{r.Address.Addr, r.Password, shared})
	}
	return cfg, c.Err()
}

// String summarizes the configuration.
func (c *MemberConfig) String() string {
	rules := c.routers[0].client.Policy
	return fmt.Sprintf("SIXPACK member AS%d in mode %s; routers: %d, export rules: %d, ranking rules: %d",
		c.bgp.PeerASN, c.mode, len(c.routers), len(rules.Export.Rules), len(rules.Rank.Rules))
}

package recorder

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/feed"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/recorder/mirror"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
)

// A feedFile is a verifier's [[feed]], and what its routes are.
type feedFile struct {
	feed.Config
	Shows     config.Word `toml:"shows"`
	Neighbour config.ASN  `toml:"neighbor"`
}

var views = map[config.Word]rib.View{"received": rib.Received, "accepted": rib.Accepted, "sent": rib.Sent}

func (cfg *Config) checkFeeds(c *config.Checker) {
	// A feed that has died must be known as dead before its routes could be held against us.
	patience := max(peering.MinWindow, cfg.window/2).Truncate(time.Second)
	overBMP := slices.ContainsFunc(cfg.Neighbours, func(n neighbourFile) bool { return n.Exports != "" })
	plain := make([]feed.Config, len(cfg.Feeds))
	for i := range cfg.Feeds {
		f := &cfg.Feeds[i]
		if f.Neighbour != 0 {
			f.Name = cmp.Or(f.Name, config.Text(fmt.Sprintf("%s-AS%d", f.Shows, f.Neighbour)))
		}
		key := fmt.Sprintf("feed %q", cmp.Or(f.Name, config.Text(f.Type)))
		view, known := views[f.Shows]
		c.Require(f.Type == feed.BGP || f.Type == feed.BMP, "%s has type %q; a recorder follows live routes, so give \"bgp\" or \"bmp\"", key, f.Type)
		c.Require(known, "%s: shows is %q; give \"received\" (imports before your policy), \"accepted\" (after it) or \"sent\" (exports to one neighbor)", key, f.Shows)
		c.Require(f.Neighbour != cfg.ASN, "%s: neighbor is this network; give the neighbour's AS number", key)
		limit := &f.HoldTime
		switch {
		case f.Type == feed.BMP:
			c.Require(view != rib.Sent && f.Neighbour == 0, "%s is BMP, which tells neighbours apart itself; give shows = \"received\" or \"accepted\", no neighbor, and exports = \"bmp\" under a [[neighbor]]", key)
			if limit = &f.StaleAfter; overBMP {
				f.StaleAfter = cmp.Or(f.StaleAfter, &config.Duration{Duration: patience})
			}
		case view == rib.Sent:
			f.LocalASN = cmp.Or(f.LocalASN, f.Neighbour)
			c.Require(f.Neighbour != 0, "%s shows \"sent\" and has no neighbor; give the AS whose exports it copies", key)
			c.Require(f.LocalASN != cfg.ASN, "%s is iBGP, which carries routes that a neighbour is never sent; remove local_asn", key)
			fallthrough
		default:
			f.HoldTime = cmp.Or(f.HoldTime, &config.Duration{Duration: patience})
		}
		if *limit != nil && (f.Type == feed.BGP || overBMP) {
			c.Require((*limit).Duration <= patience && (*limit).Duration > 0, "%s may be silent for %v (hold_time or stale_after), and the window allows %v; lower it, or widen the window", key, *limit, patience)
		}
		plain[i], cfg.views = f.Config, append(cfg.views, mirror.Feed{BMP: f.Type == feed.BMP, View: view, Neighbour: uint32(f.Neighbour)})
	}
	feed.Validate(c, plain, cfg.ASN)
	for i := range plain {
		cfg.Feeds[i].Config = plain[i]
	}
	c.Require(!overBMP || slices.ContainsFunc(cfg.views, func(v mirror.Feed) bool { return v.BMP }), "a neighbor has exports = \"bmp\", and there is no BMP feed; add one")
	for _, v := range cfg.views {
		shown := slices.ContainsFunc(cfg.views, func(in mirror.Feed) bool {
			return in.View != rib.Sent && (in.Neighbour == 0 || in.Neighbour == v.Neighbour)
		})
		c.Require(shown, "no feed shows the routes from AS%d; add one that shows \"received\" or \"accepted\"", v.Neighbour)
	}
}

// records reports whether a feed shows what a neighbour is sent. Otherwise it is only a witness.
func (cfg *Config) records(asn uint32) bool {
	return cfg.neighbours[asn].Exports != "" || slices.Contains(cfg.views, mirror.Feed{View: rib.Sent, Neighbour: asn})
}

func (cfg *Config) sessions() map[uint32][]netip.Addr {
	all := map[uint32][]netip.Addr{}
	for asn, n := range cfg.neighbours {
		for _, address := range n.Sessions {
			all[asn] = append(all[asn], address.Addr)
		}
	}
	return all
}

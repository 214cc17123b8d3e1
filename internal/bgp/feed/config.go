// Package feed brings routes from BGP sessions, BMP, MRT files and the kernel to
// a routing table.
package feed

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// The types of feed.
const (
	BGP = "bgp"
	BMP = "bmp"
	MRT = "mrt"
)

// Config is one [[feed]] of a configuration file.
type Config struct {
	Type config.Word `toml:"type"`
	Name config.Text `toml:"name"`
	// Peer is the router for BGP. For MRT it picks one peer of the dump.
	Peer         config.Addr      `toml:"peer"`
	Port         int              `toml:"port"`
	PeerASN      config.ASN       `toml:"peer_asn"`
	LocalASN     config.ASN       `toml:"local_asn"`
	LocalAddress config.Addr      `toml:"local_address"`
	RouterID     config.Addr      `toml:"router_id"`
	Password     string           `toml:"password"`
	HoldTime     *config.Duration `toml:"hold_time"`
	Listen       config.Listen    `toml:"listen"`
	Allow        []config.Prefix  `toml:"allow"`
	Path         config.Text      `toml:"path"`
	StaleAfter   *config.Duration `toml:"stale_after"`
}

// Validate checks the feeds of a verifier in AS own, and fills in their defaults.
func Validate(c *config.Checker, feeds []Config, own config.ASN) {
	c.Require(len(feeds) <= 64, "there are %d feeds; the limit is 64", len(feeds))
	names := map[config.Text]bool{}
	for i := range feeds {
		f := &feeds[i]
		f.Name = cmp.Or(f.Name, config.Text(f.Type))
		c.Require(f.Name != "kernel", "a feed is called \"kernel\", like the built-in one; give it another name")
		c.Require(!names[f.Name], "two feeds are called %q; give each a name of its own", f.Name)
		names[f.Name] = true
		f.check(c, fmt.Sprintf("feed %q", f.Name), own)
	}
}

func (f *Config) check(c *config.Checker, key string, own config.ASN) {
	session := f.Port != 0 || f.PeerASN != 0 || f.LocalASN != 0 || f.LocalAddress.IsValid() || f.RouterID.IsValid() || f.Password != "" || f.HoldTime != nil
	listener := f.Listen != "" || f.Allow != nil
	staleAfter := time.Hour
	switch f.Type {
	case BGP:
		c.Require(!listener && f.Path == "" && f.StaleAfter == nil, "%s is a BGP session; remove listen, allow, path and stale_after", key)
		c.Require(f.Peer.IsValid(), "%s has no peer; give the router's address", key)
		c.Require(len(f.Password) <= 80, "%s has a password longer than TCP-MD5's limit of 80 bytes", key)
		f.Port, f.PeerASN, f.LocalASN = cmp.Or(f.Port, 179), cmp.Or(f.PeerASN, own), cmp.Or(f.LocalASN, own)
		// iBGP needs an identifier that is not the router's, whose addresses may be ours too.
		f.RouterID = cmp.Or(f.RouterID, config.Addr{Addr: netip.AddrFrom4([4]byte{0, 0, 0, 1})})
		c.Require(f.RouterID.Is4(), "%s has the router_id %s; write it as an IPv4 address, also for a session over IPv6", key, f.RouterID)
		c.Require(!f.LocalAddress.IsValid() || f.LocalAddress.Is4() == f.Peer.Is4(), "%s: local_address and peer are of different families; give two IPv4 or two IPv6 addresses", key)
		f.HoldTime = cmp.Or(f.HoldTime, &config.Duration{Duration: 90 * time.Second})
		config.Between(c, key+": port", f.Port, 1, 65535)
		config.Between(c, key+": hold_time", f.HoldTime.Duration, 3*time.Second, time.Hour)
	case BMP:
		c.Require(!session && f.Path == "" && !f.Peer.IsValid(), "%s is a BMP listener, which takes only listen, allow and stale_after", key)
		c.Require(len(f.Allow) > 0, "%s has no allow; list the routers' addresses, such as [\"127.0.0.1\"]", key)
		f.Listen = cmp.Or(f.Listen, "127.0.0.1:11019")
	case MRT:
		c.Require(!session && !listener, "%s is an MRT file, which takes only path, peer and stale_after", key)
		f.Path, staleAfter = config.Text(c.Path(key+": path", f.Path)), 24*time.Hour
	default:
		c.Require(false, "%s has type %q; give \"bgp\", \"bmp\" or \"mrt\"", key, f.Type)
	}
	f.StaleAfter = cmp.Or(f.StaleAfter, &config.Duration{Duration: staleAfter})
	c.Require(f.StaleAfter.Duration == 0 || f.StaleAfter.Duration >= time.Second, "%s: stale_after is %v; give at least \"1s\", or \"0s\" for never", key, f.StaleAfter)
}

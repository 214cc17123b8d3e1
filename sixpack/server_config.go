package sixpack

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/portload"
	"github.com/routeproof/routeproof/internal/exchange/server"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// A ServerConfig is a route server's validated configuration.
type ServerConfig struct {
	settings              server.Settings
	listen, metricsListen string
	load                  *loadConfig // nil without a source
}

type loadConfig struct {
	source           portload.Source
	interval, maxAge time.Duration
	hideChanges      bool
}

type serverFile struct {
	config.Header
	Number        int           `toml:"number"`
	Key           config.Text   `toml:"key"`
	Listen        config.Listen `toml:"listen"`
	MetricsListen config.Listen `toml:"metrics_listen"`
	Reserve       int           `toml:"reserve"`
	BacklogMiB    int           `toml:"backlog_mib"`
	Peer          remote        `toml:"peer"`
	PortLoad      loadTable     `toml:"port_load"`
	Members       []memberTable `toml:"member"`
}

type loadTable struct {
	File        config.Text     `toml:"file"`
	Prometheus  config.Text     `toml:"prometheus"`
	Query       config.Text     `toml:"query"`
	Label       config.Text     `toml:"label"`
	Interval    config.Duration `toml:"interval"`
	MaxAge      config.Duration `toml:"max_age"`
	HideChanges bool            `toml:"hide_changes"`
}

// LoadServerConfig reads a route server's file, and the key that it names.
func LoadServerConfig(path string) (*ServerConfig, error) {
	f := serverFile{
		Listen: ":" + defaultPort, Reserve: 1_000_000, BacklogMiB: 128,
		PortLoad: loadTable{Label: "member", Interval: config.Duration{Duration: time.Minute}, MaxAge: config.Duration{Duration: 15 * time.Minute}},
	}
	c, err := config.Load(path, config.SixpackServer, &f)
	if err != nil {
		return nil, err
	}
	c.Require(f.Number == 1 || f.Number == 2, "number is %d; give 1 for the exchange's server, or 2 for the independent one", f.Number)
	c.Require(f.Number == 1 || f.Peer.Address.hostPort != "", "peer.address is missing; server 2 needs the address of server 1")
	c.Require(f.Listen != "", "listen is empty; give an address and port, or remove the key")
	config.Between(c, "reserve", f.Reserve, 0, 100_000_000)
	config.Between(c, "backlog_mib", f.BacklogMiB, 1, 1<<16)
	seen := pins{}
	seen.add(c, "peer", f.Peer.Pin)
	cfg := &ServerConfig{
		listen: string(f.Listen), metricsListen: string(f.MetricsListen), load: f.PortLoad.check(c, f.Number),
		settings: server.Settings{
			First: f.Number == 1, PeerPin: f.Peer.Pin, PeerAddress: f.Peer.Address.hostPort,
			Roster: checkRoster(c, f.Members, seen), Reserve: f.Reserve, Backlog: f.BacklogMiB << 20,
		},
	}
	if cfg.settings.Identity = loadKey(c, "key", f.Key); cfg.settings.Identity != nil {
		seen.add(c, "this server", cfg.settings.Identity.Pin())
	}
	return cfg, c.Err()
}

type memberTable struct {
	Name        config.Word   `toml:"name"`
	ASN         config.ASN    `toml:"asn"`
	Pin         pki.Pin       `toml:"pin"`
	Addresses   []config.Addr `toml:"addresses"`
	MaxPrefixes int           `toml:"max_prefixes"`
}

const defaultMaxPrefixes = 300_000

func checkRoster(c *config.Checker, members []memberTable, seen pins) (roster wire.Roster) {
	c.Require(len(members) > 0, "there is no [[member]]; add one for each router at the exchange")
	c.Require(len(members) <= wire.MaxMembers, "there are %d members, above the limit of %d", len(members), wire.MaxMembers)
	names, owners := map[string]bool{}, map[netip.Addr]config.ASN{}
	for i, m := range members {
		name := cmp.Or(string(m.Name), fmt.Sprint("as", m.ASN))
		c.Require(m.ASN != 0, "member %d: asn is missing", i+1)
		c.Require(wire.ValidName.MatchString(name), "member %d: name is %q; use up to 63 letters, digits, dots, dashes and underscores", i+1, name)
		c.Require(!names[name], "two members are named %s; give each router of an AS a name of its own", name)
		names[name] = true
		whose := "member " + name
		seen.add(c, whose, m.Pin)
		c.Require(len(m.Addresses) > 0 && len(m.Addresses) <= wire.MaxAddresses, "%s: give 1 to %d addresses, its own on the peering LAN", whose, wire.MaxAddresses)
		config.Between(c, whose+": max_prefixes", cmp.Or(m.MaxPrefixes, defaultMaxPrefixes), 1, 10_000_000)
		entry := wire.Member{Name: name, ASN: uint32(m.ASN), Pin: m.Pin, MaxPrefixes: uint32(cmp.Or(m.MaxPrefixes, defaultMaxPrefixes))}
		for _, a := range m.Addresses {
			c.Require(owners[a.Addr] == 0 || owners[a.Addr] == m.ASN, "%s: the address %s is also given to AS%d", whose, a, owners[a.Addr])
			owners[a.Addr], entry.Addresses = m.ASN, append(entry.Addresses, a.Addr)
		}
		roster = append(roster, entry)
	}
	roster.Sort()
	return roster
}

func (t loadTable) check(c *config.Checker, number int) *loadConfig {
	if t.File == "" && t.Prometheus == "" {
		c.Require(t.Query == "", "port_load.prometheus is missing; give the address of the server to query")
		return nil
	}
	c.Require(number == 1, "port_load is for server 1 alone, since server 2 must not learn it; remove the table")
	c.Require(t.File == "" || t.Prometheus == "", "port_load has both file and prometheus; give one")
	config.Between(c, "port_load.interval", t.Interval.Duration, 100*time.Millisecond, 24*time.Hour)
	c.Require(t.MaxAge.Duration >= t.Interval.Duration, "port_load.max_age is less than port_load.interval; raise it")
	l := &loadConfig{interval: t.Interval.Duration, maxAge: t.MaxAge.Duration, hideChanges: t.HideChanges}
	if t.File != "" {
		l.source.File = c.Path("port_load.file", t.File)
		return l
	}
	u, err := url.Parse(string(t.Prometheus))
	c.Require(err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "", "port_load.prometheus is not an address such as \"http://127.0.0.1:9090\"")
	c.Require(t.Query != "" && t.Label != "", "port_load.query or port_load.label is missing; give a query for each member's load, from 0 to 1")
	l.source = portload.Source{Prometheus: u, Query: string(t.Query), Label: string(t.Label)}
	return l
}

func (c *ServerConfig) number() int {
	if c.settings.First {
		return 1
	}
	return 2
}

// String summarizes the configuration.
func (c *ServerConfig) String() string {
	load := "no port load"
	if c.load != nil && c.load.source.File != "" {
		// A bad file does not keep the server from starting, since routes matter more.
		if loads, err := c.load.source.Read(context.Background()); err != nil {
			load = fmt.Sprintf("no port load yet (%v)", err)
		} else {
			load = fmt.Sprintf("the load of %d of their ports", len(c.settings.Roster)-unmeasured(c.settings.Roster, loads))
		}
	} else if c.load != nil {
		load = "port load from Prometheus"
	}
	return fmt.Sprintf("SIXPACK server %d with the pin %s, %d members and %s", c.number(), c.settings.Identity.Pin(), len(c.settings.Roster), load)
}

package recorder

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"time"

	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/recorder/checker"
	"github.com/routeproof/routeproof/internal/promise/recorder/mirror"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/roster"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	maxNeighbours = 256
	day           = 24 * time.Hour
	defaultWindow = time.Minute
)

type file struct {
	config.Header
	ASN          config.ASN      `toml:"asn"`
	Point        config.Word     `toml:"point"`
	Listen       config.Listen   `toml:"listen"`
	Address      config.Text     `toml:"address"`
	StatusListen config.Listen   `toml:"status_listen"`
	StateDir     config.Text     `toml:"state_dir"`
	Key          config.Text     `toml:"key"`
	Keys         []config.Text   `toml:"keys"`
	Promise      config.Text     `toml:"promise"`
	Graph        config.Text     `toml:"graph"`
	Interval     config.Duration `toml:"interval"`
	Checkpoint   config.Duration `toml:"checkpoint"`
	Retention    config.Duration `toml:"retention"`
	AckTimeout   config.Duration `toml:"ack_timeout"`
	MaxSkew      config.Duration `toml:"max_skew"`
	Verify       verifyFile      `toml:"verify"`
	Neighbours   []neighbourFile `toml:"neighbor"`
	Feeds        []feedFile      `toml:"feed"`
	Alert        alert.Config    `toml:"alert"`
}

type verifyFile struct {
	Every    config.Duration `toml:"every"`
	Extended bool            `toml:"extended"`
	Prefixes []config.Prefix `toml:"prefixes"`
}

type neighbourFile struct {
	ASN       config.ASN    `toml:"asn"`
	Address   config.Text   `toml:"address"`
	PublicKey config.Text   `toml:"public_key"`
	Point     config.Word   `toml:"point"`
	Exports   config.Word   `toml:"exports"`
	Sessions  []config.Addr `toml:"sessions"`
}

// Config is a validated configuration.
type Config struct {
	file
	stateDir, keyPath string
	policies          []routelog.Tagged
	// window is the shortest of our own promises', and longest the longest.
	window, longest time.Duration
	keys            sign.Ring
	ranges          []route.Range
	neighbours      map[uint32]neighbourFile
	views           []mirror.Feed
}

// LoadConfig reads and validates a file, and the promises and keys that it names.
func LoadConfig(path string) (*Config, error) {
	d := func(v time.Duration) config.Duration { return config.Duration{Duration: v} }
	cfg := &Config{window: defaultWindow, keys: sign.Ring{}, neighbours: map[uint32]neighbourFile{}, file: file{
		Listen: ":" + roster.DefaultPort, StatusListen: status.RecorderAddress, StateDir: "/var/lib/routeproof/spider", Alert: alert.Defaults(),
		Interval: d(time.Minute), Checkpoint: d(day), Retention: d(365 * day), AckTimeout: d(30 * time.Second), MaxSkew: d(5 * time.Second),
		Verify: verifyFile{Every: d(time.Hour), Extended: true},
	}}
	c, err := config.Load(path, config.Spider, &cfg.file)
	if err != nil {
		return nil, err
	}
	c.Require(cfg.ASN != 0, "asn is missing; give this network's AS number")
	cfg.stateDir = c.Path("state_dir", cfg.StateDir)
	if cfg.keyPath = filepath.Join(cfg.stateDir, fmt.Sprintf("AS%d.key", cfg.ASN)); cfg.Key != "" {
		cfg.keyPath = c.Path("key", cfg.Key)
	}
	if host, _, _ := net.SplitHostPort(string(cfg.Listen)); cfg.Address == "" && host != "" && !net.ParseIP(host).IsUnspecified() {
		cfg.Address = config.Text(cfg.Listen)
	}
	checkAddress(c, "address", &cfg.Address)
	checkPoint(c, "point", cfg.Point)
	cfg.checkTimes(c)
	cfg.checkNeighbours(c)
	if c.Err() != nil {
		return nil, c.Err()
	}
	if err := cfg.loadFiles(c); err != nil {
		return nil, err
	}
	cfg.checkFeeds(c)
	if cfg.Alert.Router == "" {
		name, _ := os.Hostname() // notices then name no machine
		cfg.Alert.Router = config.Text(name)
	}
	if cfg.Alert.Validate(c); c.Err() != nil {
		return nil, c.Err()
	}
	return cfg, nil
}

func (cfg *Config) checkTimes(c *config.Checker) {
	config.Between(c, "interval", cfg.Interval.Duration, time.Second, time.Hour)
	config.Between(c, "checkpoint", cfg.Checkpoint.Duration, cfg.Interval.Duration, 7*day)
	config.Between(c, "retention", cfg.Retention.Duration, cfg.Interval.Duration, 3650*day)
	config.Between(c, "ack_timeout", cfg.AckTimeout.Duration, time.Second, time.Hour)
	config.Between(c, "max_skew", cfg.MaxSkew.Duration, 100*time.Millisecond, message.MaxSkew)
	if cfg.Verify.Every.Duration != 0 {
		config.Between(c, "verify.every", cfg.Verify.Every.Duration, time.Second, 30*day)
	}
	c.Require(len(cfg.Verify.Prefixes) <= checker.MaxRanges, "verify.prefixes has %d prefixes; the limit is %d, so give shorter ones that cover them", len(cfg.Verify.Prefixes), checker.MaxRanges)
	for _, p := range cfg.Verify.Prefixes {
		cfg.ranges = append(cfg.ranges, route.Subtree(p.Prefix))
	}
	if cfg.ranges == nil {
		cfg.ranges = []route.Range{route.All()}
	}
}

func checkAddress(c *config.Checker, key string, address *config.Text) {
	if *address != "" {
		whole, ok := roster.WithPort(string(*address))
		c.Require(ok, "%s is %q; give a host or address, with a port unless it is %s", key, *address, roster.DefaultPort)
		*address = config.Text(whole)
	}
}

func checkPoint(c *config.Checker, key string, point config.Word) {
	c.Require(point == "" || len(point) <= message.MaxPoint && roster.Name.MatchString(string(point)), "%s is %q; give up to %d letters, digits, dots and dashes", key, point, message.MaxPoint)
}

func (cfg *Config) checkNeighbours(c *config.Checker) {
	c.Require(len(cfg.Neighbours) <= maxNeighbours, "there are %d neighbors; the limit is %d", len(cfg.Neighbours), maxNeighbours)
	for i, n := range cfg.Neighbours {
		key := fmt.Sprintf("neighbor AS%d", n.ASN)
		c.Require(n.ASN != 0 && n.ASN != cfg.ASN, "neighbor %d has no asn, or this network's own; give the neighbour's", i+1)
		c.Require(cfg.neighbours[uint32(n.ASN)].ASN == 0, "%s appears twice; remove one", key)
		c.Require(n.Exports == "" || n.Exports == "bmp", "%s: exports is %q; give \"bmp\", or leave it out and add a feed that shows \"sent\"", key, n.Exports)
		checkAddress(c, key+": address", &n.Address)
		checkPoint(c, key+": point", n.Point)
		if n.PublicKey != "" {
			_, err := roster.RingOf(uint32(n.ASN), string(n.PublicKey))
			c.Require(err == nil, "%s: public_key: %v", key, err)
			c.Require(n.Address != "", "%s has a public_key and no address; give where its recorder listens", key)
		}
		cfg.neighbours[uint32(n.ASN)] = n
	}
}

// pointOf returns the interconnection point at which a neighbour is recorded.
func (cfg *Config) pointOf(asn uint32) string {
	return string(cmp.Or(cfg.neighbours[asn].Point, cfg.Point))
}

func (cfg *Config) loadFiles(c *config.Checker) (err error) {
	var paths []string
	for _, path := range cfg.Keys {
		paths = append(paths, c.Path("keys", path))
	}
	if cfg.keys, err = sign.LoadRing(paths...); err != nil {
		return err
	}
	if cfg.Promise != "" {
		err = cfg.loadPolicy(c, bitproof.Scheme, c.Path("promise", cfg.Promise))
	}
	if cfg.Graph != "" && err == nil {
		err = cfg.loadPolicy(c, disclose.Scheme, c.Path("graph", cfg.Graph))
	}
	return err
}

// loadPolicy checks a file with a key made for the purpose, as the real one may not exist yet.
func (cfg *Config) loadPolicy(c *config.Checker, scheme *vpref.Scheme, path string) error {
	text, err := config.ReadText(path)
	if err != nil {
		return err
	}
	promises, err := scheme.Parse(path, text, sign.Generate(uint32(cfg.ASN)))
	if err != nil {
		return config.Error{Err: err}
	}
	frame := promises.Frame
	c.Require(frame.Elector == uint32(cfg.ASN), "%s has the promises of AS%d, and asn is %d; correct one", path, frame.Elector, cfg.ASN)
	c.Require(frame.Window >= peering.MinWindow, "%s has a window of %v; live routes need at least %v, and as long as your routers take to converge", path, frame.Window, peering.MinWindow)
	for _, asn := range promises.Producers {
		c.Require(cfg.pointOf(asn) == frame.Point, "%s is for the point %q, and AS%d is recorded at %q; give both files the same point", path, frame.Point, asn, cfg.pointOf(asn))
	}
	cfg.longest = max(cfg.longest, frame.Window)
	cfg.window, cfg.policies = min(cfg.window, frame.Window), append(cfg.policies, routelog.Tagged{Kind: scheme.Name, Data: text})
	return nil
}

func (cfg *Config) longestWindow() time.Duration { return max(cfg.window, cfg.longest) }

func (cfg *Config) logDir() string { return filepath.Join(cfg.stateDir, "log") }

// Roster returns the recorder's key and enrolments.
func (cfg *Config) Roster() roster.Roster {
	r := roster.Roster{
		ASN: uint32(cfg.ASN), Dir: cfg.stateDir, Address: string(cfg.Address), KeyPath: cfg.keyPath, MakesKey: cfg.Key == "",
		Configured: map[uint32]roster.Card{}, PointOf: cfg.pointOf,
	}
	for asn, n := range cfg.neighbours {
		r.Configured[asn] = roster.Card{Address: string(n.Address), PublicKey: string(n.PublicKey)}
	}
	return r
}

func (cfg *Config) String() string {
	return fmt.Sprintf("a recorder for AS%d, with %d feeds and %d files of promises", cfg.ASN, len(cfg.Feeds), len(cfg.policies))
}

func (cfg *Config) canBecome(next *Config) error {
	return config.NeedsRestart(map[string]bool{
		"asn": cfg.ASN != next.ASN, "listen": cfg.Listen != next.Listen, "status_listen": cfg.StatusListen != next.StatusListen,
		"state_dir": cfg.stateDir != next.stateDir, "key": cfg.keyPath != next.keyPath,
		"a feed, or the window that sets its hold_time": !reflect.DeepEqual(cfg.Feeds, next.Feeds),
		"a neighbor's sessions":                         !reflect.DeepEqual(cfg.sessions(), next.sessions()),
	})
}

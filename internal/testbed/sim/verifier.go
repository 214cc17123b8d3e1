package sim

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/gaissmai/bart"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/condition"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	ownAS = 64496
	// step is how far the clock moves at a time, and boot is where it begins.
	step = 100 * time.Millisecond
	boot = time.Hour
)

// What follows from the daemons' defaults.
var (
	defaults        = engine.Defaults().Verdict
	probeRate       = engine.Defaults().ProbeRate
	expectedRate    = defaults.ExpectedRate()
	deadline        = replyDelay + defaults.ReplyTimeout.Duration
	defaultSettings = sync.OnceValue(func() *engine.Settings { return settings(engine.Defaults(), engine.FeedBudget) })
)

func settings(o engine.Options, budget float64) *engine.Settings {
	o.ASN, o.ReturnAddress.Addr = ownAS, source
	return engine.NewSettings(o, budget, nil, new(bart.Table[engine.Carriage]))
}

// A verifier does for the engine what the daemon does, with a network in place of the machine.
type verifier struct {
	*network
	engine    *engine.Engine
	table     *routing.Table
	issuers   []*grants.Issuer
	followers []*grants.Follower
	tracker   *alert.Tracker
	alerting  alert.Config
	alerted   time.Duration

	report engine.Report
	// faults counts the times that a route has turned faulty, however briefly, and warnings those that one has got a warning.
	faults, warnings int
	warned           bool
	notices          []status.Alert
}

// newVerifier returns one that has long known each path, as the route of its /24.
func newVerifier(random *rand.Rand, s *engine.Settings, provers []uint32, paths ...*path) *verifier {
	log := slog.New(slog.DiscardHandler)
	v := &verifier{network: newNetwork(random, paths), table: routing.New(), tracker: alert.NewTracker(), alerting: alert.Defaults()}
	v.engine = engine.New(engine.Env{
		Stamper: v.stamper, Routes: maxRoutes, Depth: queueDepth, Inbox: v.network, Sender: v.network, Table: v.table, Random: random, Log: log,
		Links: func() *engine.Links { return v.links },
	}, v.now)
	for _, asn := range provers {
		issuer := grants.NewIssuer(asn, func(link grants.Link) *grants.Pool { return grants.NewPool(link, noDisk{}) })
		issuer.Connect(v.addProver(asn), 0)
		clock := grants.Clock{Wall: v.wall, Monotonic: func() time.Duration { return v.now }}
		v.issuers, v.followers = append(v.issuers, issuer), append(v.followers, grants.NewFollower(issuer, source, clock, log))
	}
	v.engine.Configure(s, v.issuers)
	v.table.Apply(routing.Batch{Neighbours: neighbours})
	for _, p := range paths {
		v.announce(p.prefix(), p.ases...)
	}
	v.engine.Resolve(v.table.Backlog(), v.now-time.Minute)
	return v
}

// announce is what the kernel's feed and a BGP feed say of a new route by the first uplink.
func (v *verifier) announce(prefix netip.Prefix, ases ...uint32) {
	v.install(prefix, 0)
	v.advertise(prefix, 0, ases...)
}

// install gives a prefix a kernel route over some uplinks.
func (v *verifier) install(prefix netip.Prefix, uplinks ...byte) {
	r := routing.KernelRoute{Prefix: prefix}
	for _, n := range uplinks {
		r.Via = append(r.Via, neighbours[n].Neighbour)
	}
	v.table.Apply(routing.Batch{Routes: []routing.KernelRoute{r}})
}

func (v *verifier) advertise(prefix netip.Prefix, uplink byte, ases ...uint32) {
	from := neighbours[uplink].Addr
	v.table.Apply(routing.Batch{Feed: routing.FirstFeed, Events: []rib.Event{
		{Peer: rib.Peer{Address: from}, Prefix: prefix, NextHop: from, Path: rib.Path("").Add(rib.Sequence, ases...)},
	}})
}

// advance lets a step pass in the network, and then runs each of the daemon's loops once.
func (v *verifier) advance() {
	v.engine.Resolve(v.table.Backlog(), v.now)
	v.pass()
	wall := v.wall()
	for i, issuer := range v.issuers {
		if v.now%grants.FollowEvery == 0 {
			v.followers[i].Follow(context.Background())
		}
		_ = issuer.Restock(wall) // there is no disk to fail
	}
	if due, _ := v.engine.Step(v.now, wall); due { // nor a socket
		v.report = v.engine.Report(wall)
		for _, r := range v.report.Routes {
			if r.State.Alerting() && r.Since.Equal(wall) {
				v.faults++
			}
		}
		warned := slices.ContainsFunc(v.report.Routes, func(r status.Route) bool { return r.Warning != "" })
		if warned && !v.warned {
			v.warnings++
		}
		v.warned = warned
	}
	if s := &v.report.Status; v.now-v.alerted >= condition.Every {
		v.alerted = v.now
		v.notices = append(v.notices, v.tracker.Update(&v.alerting, wall, condition.List(s, &v.alerting, wall), condition.Fates(s, wall))...)
	}
}

// route is the verdict on the oldest route.
func (v *verifier) route() *status.Route {
	if len(v.report.Routes) == 0 {
		return new(status.Route)
	}
	return &v.report.Routes[0]
}

func (v *verifier) run(d time.Duration) { v.runUntil(d, func() bool { return false }) }

// runUntil reports whether done held within limit.
func (v *verifier) runUntil(limit time.Duration, done func() bool) bool {
	for end := v.now + limit; v.now < end && !done(); {
		v.advance()
	}
	return done()
}

// noDisk serves a verifier that never restarts.
type noDisk struct{}

func (noDisk) Save(grants.Record) error  { return nil }
func (noDisk) Has(protocol.GrantID) bool { return false }
func (noDisk) Remove(protocol.GrantID)   {}

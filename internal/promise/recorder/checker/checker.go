// Package checker is a recorder's side of its neighbours' promises. It picks commitments,
// verifies them against its own log, and says which promises are kept.
package checker

import (
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	// MaxRanges is the limit on Settings.Ranges.
	MaxRanges = 16
	// MaxVerifying ends a verification that a neighbour drags out.
	MaxVerifying = 15 * time.Minute
	// maxJobs is how many verifications can wait.
	maxJobs = 1024
)

// A Session is the live exchange with one neighbour, as *peering.Session is.
type Session interface {
	State() peering.State
	Covering(netip.Prefix) (netip.Prefix, routelog.Entry)
	Undelivered(netip.Prefix) (since time.Time, differs bool)
}

// A Log is this network's own record, as *routelog.Live is.
type Log interface {
	Read(ctx context.Context, work func(routelog.Log) error) error
	Announcement(neighbour uint32, p netip.Prefix, e routelog.Entry) (message.Logged, error)
}

// Options are what a Checker works with for its whole life.
type Options struct {
	Key     *sign.Key
	Log     Log
	Network request.Network
	// Save stores an evidence file under a name, and returns its path even if that fails.
	Save func(name string, data []byte) (path string, err error)
	// Settings returns those in force.
	Settings func() Settings
	Logger   *slog.Logger
}

// Settings are what a reload can change.
type Settings struct {
	// Every is the mean time between verifications, or 0 for none.
	Every, Retention time.Duration
	Extended         bool
	Ranges           []route.Range
}

// A Checker is safe for concurrent use.
type Checker struct {
	o         Options
	jobs      chan job
	citations citations

	mu         sync.Mutex
	neighbours map[uint32]*neighbour
	verified   map[status.PromiseState]uint64
}

// A neighbour has an audit for each kind of promise that it makes. Its context ends its jobs.
type neighbour struct {
	request.Peer
	Session
	ctx    context.Context
	audits map[string]*audit
}

// New returns a checker without neighbours.
func New(o Options) *Checker {
	return &Checker{o: o, jobs: make(chan job, maxJobs), neighbours: map[uint32]*neighbour{}, verified: map[status.PromiseState]uint64{}}
}

// Add begins to check a neighbour. Its verifications are given up when ctx ends.
func (c *Checker) Add(ctx context.Context, p request.Peer, s Session) {
	c.mu.Lock()
	c.neighbours[p.ASN] = &neighbour{p, s, ctx, map[string]*audit{}}
	c.mu.Unlock()
	c.AdoptTerms(p.ASN)
}

// Remove forgets a neighbour.
func (c *Checker) Remove(asn uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.neighbours, asn)
}

func (c *Checker) neighbour(asn uint32) *neighbour {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.neighbours[asn]
}

// AdoptTerms takes those that a neighbour's session has now.
func (c *Checker) AdoptTerms(asn uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.neighbours[asn]
	if n == nil {
		return
	}
	terms := n.State().Terms
	maps.DeleteFunc(n.audits, func(kind string, _ *audit) bool { return terms[kind] == nil })
	for kind, t := range terms {
		if n.audits[kind] == nil {
			n.audits[kind] = &audit{session: n.Session, breaches: map[netip.Prefix]breach{}}
		}
		n.audits[kind].adopt(t)
	}
}

// Committed takes a neighbour's next commitment, and may pick it to be verified.
func (c *Checker) Committed(now time.Time, kind string, commitment *vpref.Commitment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.neighbours[commitment.Elector]
	if n == nil || n.audits[kind] == nil {
		return
	}
	a, s := n.audits[kind], c.o.Settings()
	a.remember(commitment)
	// The elector will have left out a session that was in doubt on this side.
	if commitment.Time.Sub(n.State().Doubted) < a.terms.Window ||
		!a.pick(now, s.Every, a.interval(), a.verdict(now, s).State == status.Kept, rand.Float64()) { // math/rand/v2 is ChaCha8, seeded by the kernel
		return
	}
	for _, within := range s.Ranges {
		j := job{elector: n, Subject: request.Subject{Kind: kind, Commitment: commitment, Within: within}, gossip: true, extended: s.Extended, sampled: a}
		if a.prompted(now, a.interval(), j.Subject); c.queue(j) {
			a.running++
		}
	}
}

// queue keeps half its room for our own schedule.
func (c *Checker) queue(j job) bool {
	if j.sampled == nil && len(c.jobs) > cap(c.jobs)/2 {
		return false
	}
	select {
	case c.jobs <- j:
		return true
	default:
		return false
	}
}

// Next waits for a verification that is due and does it. It returns false once ctx has ended.
func (c *Checker) Next(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case j := <-c.jobs:
		c.verify(j.elector.ctx, j)
		c.mu.Lock()
		defer c.mu.Unlock()
		if j.sampled != nil {
			j.sampled.running = max(j.sampled.running-1, 0)
		}
		return true
	}
}

// verify checks one commitment, and puts the outcome on record unless it was given up.
func (c *Checker) verify(ctx context.Context, j job) Outcome {
	v := newVerification(c.o, j, c.window(j.elector, j.Kind))
	v.run(ctx, c.bystanders(j.elector), func(p netip.Prefix) (open breach) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if a := j.elector.audits[j.Kind]; a != nil {
			open = a.breaches[p]
		}
		return open
	})
	if ctx.Err() != nil {
		return v.Outcome
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.verified[v.State]++
	c.o.Logger.Debug("verified", "neighbor", v.Neighbour, "state", v.State, "reason", v.Reason)
	if a := j.elector.audits[j.Kind]; a != nil {
		if a.enter(v); v.extended && v.whole && j.elector.Point == "" {
			a.unconfirmed = slices.DeleteFunc(slices.Clone(v.Unconfirmed), func(asn uint32) bool { return c.neighbours[asn] == nil })
		}
	}
	return v.Outcome
}

// window is that of a neighbour's present terms, or a guess.
func (c *Checker) window(n *neighbour, kind string) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if a := n.audits[kind]; a != nil {
		return a.terms.Window
	}
	return time.Minute
}

// bystanders are the connected neighbours that may be an elector's too, in order.
func (c *Checker) bystanders(elector *neighbour) []uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.neighbours)), func(asn uint32) bool { return asn == elector.ASN || !c.neighbours[asn].State().Connected })
}

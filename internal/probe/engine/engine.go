// Package engine makes all of a verifier's decisions: which route a prefix is on,
// how fast each is probed, which probes count, and what the verdict is. It has no
// kernel, network or clock of its own, so the daemon and the simulator run the same code.
//
// The Engine only calls its parts in order, and no part calls back. A probe meets them so:
//
//	grouping.go, routes.go  its prefix is put on a route
//	budget.go               the route gets its share of the probes
//	tickets.go              its tag is queued for the stamp program
//	probes.go               it has left; a reply comes, or its deadline; it counts, or is voided
//	judge.go                the route's verdict
//	report.go               the status
//
// Times are offsets on the monotonic clock of the Stamper and the Inbox, and above zero.
package engine

import (
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// An Engine is not safe for concurrent use.
type Engine struct {
	env Env
	// settings is shared with the parts, which only read it.
	settings *Settings
	provers  *provers
	routes   *routes
	grouper  *grouper
	busiest  busiest
	tickets  *tickets
	probes   *probes
	cover    *cover
	trials   *trials

	fakes            uint64
	judged, reviewed time.Duration
	rounds           int
}

// New returns an engine with no routes. Call Configure next.
func New(env Env, now time.Duration) *Engine {
	s := new(Settings)
	e := &Engine{env: env, settings: s, provers: new(provers), tickets: newTickets(s, env), judged: now - judgeEvery, reviewed: now}
	e.routes = newRoutes(s, e.provers, env, now)
	e.probes = &probes{settings: s, routes: e.routes, tickets: e.tickets, ledger: ledger.New[target](maxPending)}
	e.cover = &cover{
		settings: s, sender: env.Sender, random: env.Random, routes: e.routes, probes: e.probes,
		problem: logonce.Problem{Log: env.Log, Resolved: "cover traffic leaves again"},
	}
	e.trials = &trials{
		rounds: rounds{settings: s, sender: env.Sender, ledger: ledger.New[*bool](maxPending)},
		log:    env.Log, stamper: env.Stamper, routes: e.routes, running: map[*route]*round{},
	}
	return e
}

// Configure puts settings and provers in force. An AS must come with the same issuer
// each time. A route whose path and provers stay the same keeps its statistics.
func (e *Engine) Configure(s *Settings, issuers []*grants.Issuer) {
	table := e.env.Table
	for _, p := range e.settings.Watch {
		table.SetPin(p.Prefix, routing.Watched, false)
	}
	for _, p := range s.Watch {
		table.SetPin(p.Prefix, routing.Watched, true)
	}
	*e.settings = *s
	e.provers.configure(s, issuers)
	for _, r := range e.routes.live {
		r.retune(s)
	}
	e.grouper = newGrouper(e.routes)
	table.SetStatic(s.staticRoutes())
	table.TouchAll()
}

// Resolve regroups up to limit of the prefixes in the table's backlog.
func (e *Engine) Resolve(limit int, now time.Duration) { e.grouper.resolve(limit, now) }

// Step does all that is due, and says whether that calls for a new Report. Call it at
// least ten times a second. Since now is read before the inbox is, every reply that
// came in time is matched before its probe is settled, however long the process stalled.
func (e *Engine) Step(now time.Duration, wall time.Time) (report bool, err error) {
	if err := e.collect(now); err != nil {
		return false, err
	}
	lastDrop, err := e.env.Inbox.LastDrop()
	if err != nil {
		return false, err
	}
	e.probes.settle(now, e.provers.deadline, lastDrop)
	if elapsed := now - e.judged; elapsed >= judgeEvery-StepEvery/2 {
		e.judged = now
		e.steer(now, elapsed)
		report = e.judge(now, wall)
	}
	for _, r := range e.routes.live {
		e.tickets.refill(r)
	}
	return report, nil
}

// collect enters the probes that have left, and matches the replies.
func (e *Engine) collect(now time.Duration) error {
	return e.env.Inbox.Drain(func(replies []*protocol.Reply) error {
		// A probe is reported before its packet leaves. So after this, the
		// ledger knows every probe that the batch can answer.
		if err := e.env.Stamper.Drain(func(sent bpf.Sent) { e.probes.enter(sent, now) }); err != nil {
			return err
		}
		for _, reply := range replies {
			if reply == nil || !e.probes.receive(reply) && !e.trials.receive(reply) {
				e.fakes++
			}
		}
		return nil
	})
}

// steer decides what is probed next, and how fast.
func (e *Engine) steer(now, elapsed time.Duration) {
	e.provers.hear(now, e.settings)
	e.routes.retireEmpty(now)
	shareBudget(e.routes.live, e.settings.budget, e.env.Depth)
	orderSecrets(e.routes.live, e.provers.all)
	for _, r := range e.routes.live {
		e.tickets.restock(r)
		e.env.Stamper.SetProbability(r.id, r.update(e.env.Stamper.RouteCounters(r.id), elapsed, len(r.usable), e.settings))
	}
	e.trials.step(now, e.provers.deadline)
	e.cover.send(now, elapsed)
}

// judge brings the verdicts up to date, and says whether a report is due.
func (e *Engine) judge(now time.Duration, wall time.Time) (report bool) {
	live := e.routes.live
	for i, r := range live {
		if len(live) <= manyRoutes || r.last.State == "" || r.troubled() || (e.rounds+i)%restRounds == 0 {
			r.judge(now, wall, e.settings, e.env.Log)
		}
	}
	if now-e.reviewed >= reviewEvery {
		e.reviewed = now
		e.busiest.pick(live, e.settings.Busiest, e.env.Table)
		e.routes.forgetOld(now - e.provers.deadline)
		for _, r := range live {
			r.sample(wall)
		}
	}
	e.rounds++
	return len(live) <= manyRoutes || e.rounds%(restRounds/2) == 1
}

// Package engine makes all of a verifier's decisions: which route a prefix is on,
// how fast each is probed, which probes count, and what the verdict is. It has no
// kernel, network or clock of its own, so the daemon and the simulator run the same code.
//
// The Engine only calls its parts in order, and no part calls back. A probe meets them so:
//
//	grouping.go, routes.go  its prefix is put on a route
//	budget.go               the route gets its share of the probes
//	tickets.go              its tag is queued for the stamp program
//	probes.go               it is stamped, and seen to leave; a reply comes, or its deadline
//	legs.go                 it is put on the route of the neighbour that it left for
//	router.go, hop.go       it counts, or a failure of ours or of the prover's voids it
//	judge.go                the route's verdict
//	report.go               the status
//
// Times are offsets on the monotonic clock of the Stamper and the Inbox, and above zero.
package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/routeproof/routeproof/bpf"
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
	ties     *ties
	router   *router
	busiest  busiest
	tickets  *tickets
	probes   *probes
	cover    *cover
	trials   *trials

	departures       []bpf.Departure // kept for its memory
	fakes            uint64
	judged, reviewed time.Duration
	rounds           int
}

// New returns an engine with no routes. Call Configure next.
func New(env Env, now time.Duration) *Engine {
	s := new(Settings)
	e := &Engine{env: env, settings: s, provers: new(provers), tickets: newTickets(s, env), judged: now - judgeEvery, reviewed: now}
	e.routes = newRoutes(s, e.provers, env, now)
	e.grouper, e.ties = &grouper{routes: e.routes}, &ties{settings: s, table: env.Table, known: env.Ties}
	e.router = &router{returnPath: returnPath{settings: s, table: env.Table, links: env.Links(), lastReply: now, alive: now}, drops: map[string][]dropSpell{}}
	e.probes = &probes{
		settings: s, log: env.Log, routes: e.routes, legs: &legs{grouper: e.grouper, ties: e.ties}, tickets: e.tickets, router: e.router, random: env.Random,
		ledger: ledger.New[target](maxPending), strays: map[string]uint64{},
	}
	e.cover = &cover{
		settings: s, sender: env.Sender, stamper: env.Stamper, random: env.Random, tickets: e.tickets, routes: e.routes, probes: e.probes,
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
	for _, p := range s.Exempt {
		// What it lost is no longer held against its route.
		if r := e.routes.to(p.Addr()); r != nil && r.troubled() && !slices.Contains(e.settings.Exempt, p) {
			r.excuse(0, e.judged, voidRouteChange)
		}
	}
	e.settings.pin(table, false)
	s.pin(table, true)
	*e.settings = *s
	e.provers.configure(s, issuers)
	for _, r := range e.routes.live {
		r.retune(s)
	}
	e.grouper.plans = map[planKey]*planned{}
	e.ties.apply()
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
	dropped, err := e.env.Inbox.Overflow()
	if err != nil {
		return false, err
	}
	e.router.overflow(dropped, now, e.judged-e.provers.latest)
	e.router.look(e.env.Links(), now-e.provers.latest-judgeEvery)
	e.probes.settle(now)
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
		// A probe is reported as stamped, then as gone, before its packet leaves. Read in
		// the reverse order, each finds all that came before it in the ledger.
		e.departures = e.departures[:0]
		err := e.env.Stamper.DrainDepartures(func(d bpf.Departure) { e.departures = append(e.departures, d) })
		if err = errors.Join(err, e.env.Stamper.Drain(func(sent bpf.Sent) { e.probes.enter(sent, now) })); err != nil {
			return err
		}
		for _, d := range e.departures {
			e.probes.depart(d)
		}
		for _, reply := range replies {
			if reply != nil && (e.probes.receive(reply) || e.trials.receive(reply)) {
				e.router.heard(now)
			} else {
				e.fakes++
			}
		}
		return nil
	})
}

// steer decides what is probed next, and how fast.
func (e *Engine) steer(now, elapsed time.Duration) {
	e.provers.hear(now, e.settings)
	if len(e.ties.found) > 0 {
		e.ties.apply()
	}
	e.routes.retireEmpty(now)
	for _, r := range e.routes.live {
		if r.aim(now - e.settings.visitLength()); r.runs != r.mayRun(e.settings) {
			r.runs = !r.runs
			e.env.Stamper.SetPlan(r.id, r.stampPlan())
		}
	}
	shareBudget(e.routes.live, e.settings.budget, e.env.Depth)
	orderSecrets(e.routes.live, e.provers.all)
	for _, r := range e.routes.live {
		e.tickets.restock(r)
		e.env.Stamper.SetProbability(r.id, r.update(e.env.Stamper.RouteCounters(r.id), elapsed, len(r.usable), e.settings))
	}
	e.trials.step(now)
	e.cover.send(now, elapsed)
}

// judge brings the verdicts up to date, and says whether a report is due.
func (e *Engine) judge(now time.Duration, wall time.Time) (report bool) {
	live := e.routes.live
	for i, r := range live {
		if len(live) <= manyRoutes || r.last.State == "" || r.troubled() && !r.last.State.Alerting() || (e.rounds+i)%restRounds == 0 {
			r.judge(now, wall, e.settings, e.env.Log)
		}
	}
	if now-e.reviewed >= reviewEvery {
		e.reviewed = now
		e.busiest.pick(live, e.settings.Busiest, e.env.Table)
		e.routes.forgetOld(now - e.provers.latest)
		for _, r := range live {
			r.sample(wall)
		}
	}
	e.rounds++
	return len(live) <= manyRoutes || e.rounds%(restRounds/2) == 1
}

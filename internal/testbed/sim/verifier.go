package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

// The daemons' defaults.
const (
	ownAS       = 64496
	probeRate   = 10 // a second, for each prover
	replyDelay  = 2500 * time.Millisecond
	deadline    = replyDelay + 2*time.Second
	defaultHold = 5 * time.Second
	convergence = 5 * time.Second
	step        = 100 * time.Millisecond

	toleratedLoss, toleratedReordering, toleratedLateness = 0.01, 0.005, 0.005
)

var expectedRate = verdict.ExpectedRate(toleratedLoss, toleratedReordering, toleratedLateness)

// atTolerance is a network exactly as bad as the defaults tolerate: the hardest
// case for false alarms, for detection and for blame.
func atTolerance(random *rand.Rand) network {
	return network{random: random, loss: toleratedLoss, reordering: toleratedReordering, lateness: toleratedLateness, hopDelay: 10 * time.Millisecond}
}

// A verifier probes one route of one network.
type verifier struct {
	network
	route  verdict.Route
	places []int // of each hop on the path
	ledger *ledger.Ledger[int]
	grant  *protocol.Expander
	next   uint32
	now    time.Duration
	// inFlight holds replies by the step in which they arrive.
	inFlight [2 * deadline / step][]protocol.Reply
	// Probes sent before voidUntil stay out of the tests.
	voidUntil time.Duration

	last   status.Route
	alerts int
}

func newVerifier(n network, plan routing.Plan, test *verdict.Test, hold time.Duration) *verifier {
	v := &verifier{
		network: n, route: verdict.Route{Origin: ownAS, Path: plan.Path}, ledger: ledger.New[int](1 << 20),
		grant: protocol.NewExpander(protocol.Grant{Generation: n.random.Uint64()}),
	}
	for _, stop := range plan.Stops {
		h := verdict.NewHop(stop.ASN, stop.Predecessor, test, verdict.Timing{Hold: hold, Idle: 30 * time.Second})
		h.Online = true
		v.route.Hops, v.places = append(v.route.Hops, h), append(v.places, slices.Index(plan.Path, stop.ASN))
	}
	return v
}

// oneHop is the plan of the simplest path.
var oneHop = routing.Plan{Path: []uint32{1}, Stops: []routing.Stop{{ASN: 1, Predecessor: ownAS}}}

func (v *verifier) slot(at time.Duration) *[]protocol.Reply {
	return &v.inFlight[int(at/step)%len(v.inFlight)]
}

// advance runs one step: it sends probes, takes replies, settles and judges.
func (v *verifier) advance() {
	// As in the daemon, packets start probes at random, each for a random prover.
	rate := probeRate * float64(len(v.places)) / (1 - v.shortFlows)
	gap := time.Duration(float64(time.Second) / rate)
	for at := v.now + exponential(v.random, gap); at < v.now+step; at += exponential(v.random, gap) {
		if v.next++; v.random.Float64() >= v.shortFlows {
			v.probe(ledger.Probe[int]{Owner: v.random.IntN(len(v.places)), Grant: v.grant, Index: v.next, Sent: at, Length: 1500})
		}
	}
	arrived := v.slot(v.now)
	for i := range *arrived {
		v.ledger.Receive(&(*arrived)[i])
	}
	*arrived, v.now = (*arrived)[:0], v.now+step

	v.ledger.Settle(v.now-deadline, func(p *ledger.Probe[int]) {
		if h := v.route.Hops[p.Owner]; p.Sent < v.voidUntil {
			h.Void(v.now, "route_change")
		} else {
			h.Add(v.now, p.Sent, uint64(p.Index), p.Outcome)
		}
	})
	before := v.last.State
	if v.last = v.route.Judge(v.now, true); v.last.State.Alerting() && !before.Alerting() {
		v.alerts++
	}
}

func (v *verifier) probe(p ledger.Probe[int]) {
	v.ledger.Add(p)
	if seen, travel, ok := v.carry(&p, v.places[p.Owner]); ok {
		var reply protocol.Reply
		tuple := v.grant.Tuple(p.Index)
		reply.Seal(&tuple, seen)
		arrival := v.slot(p.Sent + travel + time.Duration(v.random.Int64N(int64(replyDelay))))
		*arrival = append(*arrival, reply)
	}
}

func (v *verifier) run(d time.Duration) {
	for end := v.now + d; v.now < end; {
		v.advance()
	}
}

// runUntilAlert reports whether one came within limit.
func (v *verifier) runUntilAlert(limit time.Duration) bool {
	for end := v.now + limit; v.now < end && v.alerts == 0; {
		v.advance()
	}
	return v.alerts > 0
}

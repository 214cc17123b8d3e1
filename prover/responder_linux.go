package prover

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/secrets/keyring"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/sys/random"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/prover/internal/replies"
)

const (
	// pollEvery is the longest time between two reads of the ring. Every delay
	// exceeds minDelay, so that the polling does not show in a reply's timing.
	pollEvery = 20 * time.Millisecond
	minDelay  = 2 * pollEvery
	// batchWait is the mean sleep between sends when replies are close together.
	// Each sleep is random, as a steady beat would identify this prover.
	batchWait = 4 * time.Millisecond
	// tooLate is how long past its time a reply may leave before that is an outage.
	tooLate = 250 * time.Millisecond
	// maxPending bounds the memory of waiting replies, to about 100 MB.
	maxPending = 1 << 20
)

// counts are totals since start.
type counts struct {
	tags                       [keyring.Repeated + 1]atomic.Uint64
	wrongPredecessor           atomic.Uint64
	replied, shed, undelivered atomic.Uint64
}

// A responder takes each hit through table, predecessor check and delay to its reply.
type responder struct {
	*prover
	sender *replies.Sender
	queue  replies.Queue
	random *rand.Rand
	now    time.Duration
	hits   []bpf.Hit // waiting to be looked up together
}

func newResponder(p *prover, sender *replies.Sender) *responder {
	return &responder{prover: p, sender: sender, random: random.New()}
}

func (r *responder) run(ctx context.Context) error {
	problem := logonce.Problem{Log: r.log}
	take := r.take
	pulse := service.Watch(ctx, "responder")
	for ctx.Err() == nil {
		pulse.Beat()
		r.now = clock.Now()
		r.extractor.Tick(r.now)
		if err := r.extractor.Drain(take); err != nil {
			return err
		}
		r.lookUp()
		if refusal := r.flush(); refusal != nil {
			problem.Report(fmt.Errorf("send a reply: %w; check the routes to verifiers, and the firewall", refusal))
		}
		sleep := pollEvery
		if r.queue.Len() > 0 {
			sleep = min(sleep, max(r.queue.Next()-clock.Now(), time.Duration(r.random.Int64N(int64(2*batchWait)))))
		}
		time.Sleep(sleep)
	}
	return nil
}

func (r *responder) take(h bpf.Hit) {
	if r.hits = append(r.hits, h); len(r.hits) == keyring.MaxBatch {
		r.lookUp()
	}
}

func (r *responder) lookUp() {
	var tags [keyring.MaxBatch]protocol.Tag
	var claims [keyring.MaxBatch]keyring.Claim
	for i, h := range r.hits {
		tags[i] = protocol.Tag{Secret: h.Secret, Masked: h.Masked}
	}
	r.keyring.Claim(tags[:len(r.hits)], claims[:])
	for i := range r.hits {
		if r.counts.tags[claims[i].Result].Add(1); claims[i].Result == keyring.Claimed {
			r.answer(&r.hits[i], &claims[i])
		}
	}
	r.hits = r.hits[:0]
}

func (r *responder) answer(h *bpf.Hit, claim *keyring.Claim) {
	if r.queue.Len() >= maxPending {
		r.counts.shed.Add(1)
		r.outages.add(portal.Overload, h.Time, r.now)
		return
	}
	// The rules of an interface that has just come, or gone, would make an honest neighbour look wrong.
	ingress := r.ingress.Load()
	if !ingress.known[h.Interface] {
		r.outages.add(portal.Starting, h.Time, r.now)
		return
	}
	behind, neighbor := ingress.behind[h.Interface], ingress.neighbor(h)
	seen := protocol.Observation{
		Route: protocol.NewRouteID(h.Source, h.Destination), Length: h.Length,
		Unvouched: behind, FromPredecessor: behind || neighbor == claim.Predecessor,
		Full: true, Detail: protocol.Detail{
			Whole: h.Whole, Damaged: h.Damaged, TTL: h.TTL, Runs: h.Runs,
			Digest: claim.Tuple.Digest(protocol.Content{Destination: h.Destination, Protocol: h.Protocol, Port: h.Port, Payload: h.Payload}),
		},
	}
	if ingress.named && !behind {
		seen.Neighbor = neighbor
	}
	if !seen.FromPredecessor {
		r.counts.wrongPredecessor.Add(1)
	}
	reply := replies.Pending{To: claim.To, Due: h.Time + minDelay + time.Duration(r.random.Int64N(r.replyDelay.Load()-int64(minDelay)))}
	reply.Payload.Seal(&claim.Tuple, seen)
	r.queue.Push(reply)
}

func (r *responder) flush() (refusal error) {
	now := clock.Now()
	if r.queue.Len() == 0 || r.queue.Next() > now {
		return nil
	}
	oldest := r.queue.Next()
	result := r.sender.Flush(&r.queue, now)
	r.counts.replied.Add(uint64(result.Sent))
	r.counts.shed.Add(uint64(result.Shed))
	r.counts.undelivered.Add(uint64(result.Refused))
	if result.Shed > 0 || now-oldest > tooLate {
		r.outages.add(portal.Overload, oldest-time.Duration(r.replyDelay.Load()), now)
	}
	return result.Refusal
}

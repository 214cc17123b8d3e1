package recorder

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// maxRequests is how many of one neighbour's requests are served at a time.
const maxRequests = 8

// A peer is an enrolled neighbour. The recorder's lock guards what follows account.
type peer struct {
	Card
	point    string
	witness  bool
	ctx      context.Context
	stop     context.CancelFunc
	redial   chan struct{}
	requests chan struct{}

	account *routelog.Session
	// out carries our messages, and in the neighbour's. Each is nil while it is down.
	out, in *line
	problem error

	// unsigned holds prefixes whose export may have changed, the oldest since queued.
	unsigned []netip.Prefix
	queued   time.Time
	// resign has every export compared with what was signed, and refresh has it signed again.
	resign, refresh, refreshing bool

	// uncompared holds prefixes whose import or signed route may have changed.
	uncompared []netip.Prefix
	// compareAll has every route compared, once both tables are whole and so comparable.
	compareAll, comparable bool
	mismatches             map[netip.Prefix]mismatch

	imports, exports growth
	sent, heard      beat
	arrived          time.Time       // of heard
	leads            []time.Duration // of the last beats' times over ours
	// blind is why our exports to it are not to be relied on, and doubt why the session
	// is not. The second was last set at doubted.
	blind, doubt string
	doubted      time.Time

	audits map[string]*audit
}

func (r *recorder) newPeer(ctx context.Context, card Card) *peer {
	cfg := r.config()
	p := &peer{
		Card: card, point: cfg.pointOf(card.ASN), witness: !cfg.records(card.ASN), account: r.book.Session(card.ASN),
		redial: make(chan struct{}, 1), requests: make(chan struct{}, maxRequests), problem: errors.New("it has not been reached yet"),
		resign: true, compareAll: true, mismatches: map[netip.Prefix]mismatch{}, audits: map[string]*audit{},
		blind: "it has just started", doubt: "this recorder has just started", doubted: time.Now(),
	}
	p.ctx, p.stop = context.WithCancel(ctx)
	if len(p.account.Terms) > 0 {
		terms, _ := r.openTerms(sign.Trusted{}, p, p.account.Terms[0]) // the neighbour sends them again
		p.adopt(terms)
	}
	return p
}

func (p *peer) connected() bool { return p.in != nil && p.out != nil }

// window is the shortest in which either side counts on the other. It sets every pace.
func (r *recorder) window(p *peer) time.Duration {
	window := r.config().window
	for _, a := range p.audits {
		window = min(window, a.terms.Window)
	}
	return max(window, minWindow)
}

// skew is how far the neighbour's clock is ahead, by the beat that was least delayed.
func (p *peer) skew() time.Duration {
	if len(p.leads) == 0 {
		return 0
	}
	return slices.Max(p.leads)
}

// maxQueued bounds a list of prefixes to look at. Past it, all are looked at.
const maxQueued = 1 << 21

// changed is the mirror's callback.
func (r *recorder) changed(neighbour uint32, export bool, prefix netip.Prefix) {
	p := r.peers[neighbour]
	switch {
	case p != nil && export:
		p.toSign(prefix)
	case !export:
		r.inputChanged(p, prefix)
	}
}

// inputChanged takes a nil peer for a neighbour without a recorder.
func (r *recorder) inputChanged(p *peer, prefix netip.Prefix) {
	if p != nil && !p.compareAll {
		if p.uncompared = append(p.uncompared, prefix); len(p.uncompared) > maxQueued {
			p.uncompared, p.compareAll = nil, true
		}
	}
	if r.readsTags() {
		for _, other := range r.peers {
			other.toSign(prefix)
		}
	}
}

func (p *peer) toSign(prefix netip.Prefix) {
	if p.resign || p.witness {
		return
	}
	if len(p.unsigned) == 0 {
		p.queued = time.Now()
	}
	if p.unsigned = append(p.unsigned, prefix); len(p.unsigned) > maxQueued {
		p.unsigned, p.resign = nil, true
	}
}

func (r *recorder) readsTags() bool {
	return slices.ContainsFunc(r.pledges, func(h held) bool { return h.ReadsTags })
}

package recorder

import (
	"bytes"
	"context"
	"os"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
)

// followEvery is how often enrolments are looked for, and the state is turned into alerts.
const followEvery = 500 * time.Millisecond

func (r *recorder) configure(ctx context.Context, cfg *Config) error {
	pledges, err := parsePolicies(cfg.policies, r.key)
	if err != nil {
		return err
	}
	cards, _ := cfg.roster() // follow reports a bad one
	r.alerts.Configure(ctx, cfg.Alert)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cfg.Store(cfg)
	changed := !slices.EqualFunc(pledges, r.pledges, func(a, b held) bool { return a.kind == b.kind && a.Digest == b.Digest })
	if body := routelog.EncodeTagged(cfg.policies...); !bytes.Equal(body, r.book.Policies) {
		r.record(routelog.Policies, 0, body)
	}
	if r.pledges = pledges; changed {
		for _, p := range r.peers {
			// What each export says of its communities may change with the classes.
			p.resign, p.doubted = true, time.Now()
			r.sendTerms(p)
		}
	}
	r.seat(ctx, cards)
	return nil
}

// seat starts and stops the peers, and needs the lock.
func (r *recorder) seat(ctx context.Context, cards map[uint32]Card) {
	cfg := r.config()
	r.ring.Store(new(cfg.ring(r.key, cards)))
	for asn, p := range r.peers {
		if cards[asn] != p.Card || cfg.pointOf(asn) != p.point || cfg.records(asn) == p.witness {
			p.stop()
			delete(r.peers, asn)
		}
	}
	for asn, card := range cards {
		if r.peers[asn] == nil {
			p := r.newPeer(ctx, card)
			r.peers[asn] = p
			r.tasks.Go(func() { r.keepStream(p) })
		}
	}
}

// follow takes reloads and enrolments, and raises alerts.
func (r *recorder) follow(ctx context.Context, reloads <-chan *Config) {
	tick, problem := time.NewTicker(followEvery), logonce.Problem{Log: r.log, Resolved: "every enrolled neighbour can be read"}
	defer tick.Stop()
	var modified time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case next := <-reloads:
			err := r.config().canBecome(next)
			if err == nil {
				err = r.configure(ctx, next)
			}
			config.LogReload(r.log, err)
		case <-r.enrolled:
		case now := <-tick.C:
			r.raiseAlerts(now)
		}
		if info, err := os.Stat(r.config().path(rosterDir)); err != nil || info.ModTime().Equal(modified) && time.Since(modified) > 5*time.Second {
			continue
		} else {
			modified = info.ModTime() // it may be too coarse to show the next change, hence the seconds
		}
		cards, err := r.config().roster()
		problem.Report(err)
		r.mu.Lock()
		r.seat(ctx, cards)
		r.mu.Unlock()
	}
}

// sendTerms needs the lock. An empty list says that we promise nothing.
func (r *recorder) sendTerms(p *peer) {
	var all []routelog.Tagged
	for _, h := range r.pledges {
		if t, err := h.TermsOf(p.ASN); err == nil { // it fails for one that takes no part
			all = append(all, routelog.Tagged{Kind: h.kind, Data: t.Signed})
		}
	}
	r.send(p.out, link.Terms, routelog.EncodeTagged(all...))
}

package recorder

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A recollection is our own record of a session around a neighbour's commitment.
type recollection struct {
	terms   *vpref.Terms
	in, out *routelog.TableSnapshot
	// from is the start of the window, less what the clocks and the link may add.
	from time.Time
}

// recall replays one neighbour's part of the log. The window comes from the terms that
// the commitment names, which takes a second replay only if they have since changed.
func (r *recorder) recall(ctx context.Context, p *peer, s subject) (v recollection, err error) {
	window := defaultWindow
	r.mu.Lock()
	if a := p.audits[s.kind]; a != nil {
		window = a.terms.Window
	}
	r.mu.Unlock()
	err = r.replay(ctx, func() error {
		if v, err = r.recallWithin(p, s, window); err == nil && v.terms.Window != window {
			v, err = r.recallWithin(p, s, v.terms.Window)
		}
		return err
	})
	return v, err
}

func (r *recorder) recallWithin(p *peer, s subject, window time.Duration) (v recollection, err error) {
	slack := min(max(window, minWindow)/2, message.MaxSkew)
	v.from = s.Time.Add(-window - slack)
	b, err := r.past.Replay(routelog.Replay{From: v.from, Until: s.Time.Add(window/2 + slack), Only: p.ASN})
	if err != nil {
		return v, err
	}
	account := b.Session(p.ASN)
	for _, body := range account.Terms {
		if all, err := r.openTerms(sign.Trusted{}, p, body); err == nil && all[s.kind] != nil && all[s.kind].Digest == s.Policy {
			v.terms, v.in, v.out = all[s.kind], account.In.Settled(), account.Out.Settled()
			return v, nil
		}
	}
	return v, errors.New("it was made under terms that this network was not given")
}

func (v recollection) view() vpref.View {
	view := vpref.View{
		Session:     vpref.Session{Inputs: v.out.Routes(), Exports: v.in.Sources()},
		OtherInputs: map[netip.Prefix][]route.Route{}, OtherExports: map[netip.Prefix][]route.Route{},
		// An elector may leave a session out for doubts of its own. That is no finding, and no proof.
		MayBeDown: true,
	}
	for p, others := range v.out.Others(v.from) {
		view.OtherInputs[p] = appendRoutes(nil, others)
	}
	for p, others := range v.in.Others(v.from) {
		view.OtherExports[p] = appendSources(nil, others)
	}
	return view
}

// commitmentAt returns the neighbour's last commitment of a kind that is not after a time.
func (r *recorder) commitmentAt(ctx context.Context, p *peer, kind string, at time.Time) (found vpref.Commitment, err error) {
	r.mu.Lock()
	if a := p.audits[kind]; a != nil {
		for c := range slices.Values(a.recent) {
			if !c.Time.After(at) {
				found = c
			}
		}
	}
	r.mu.Unlock()
	if found.Signed != nil {
		return found, nil
	}
	visit := func(record journal.Record, _ sign.Digest) error {
		if record.Time.After(at.Add(maxLabelling)) {
			return journal.ErrStop
		} else if record.Kind != routelog.Commitment || record.Peer != p.ASN {
			return nil
		}
		tagged := routelog.ReadTagged(wire.NewReader(slices.Clone(record.Body)))
		if c, err := openCommitment(sign.Trusted{}, tagged); err == nil && tagged.Kind == kind && !c.Time.After(at) && c.Time.After(found.Time) {
			found = c
		}
		return nil
	}
	err = r.replay(ctx, func() error {
		return r.past.Backward(at.Add(maxLabelling), at.Add(-maxLabelling), visit, func() bool { return found.Signed != nil })
	})
	if err == nil && found.Time.Before(at.Add(-maxLabelling)) {
		return vpref.Commitment{}, fmt.Errorf("no commitment came from AS%d in the hour before %s", p.ASN, status.Stamp(at))
	}
	return found, err
}

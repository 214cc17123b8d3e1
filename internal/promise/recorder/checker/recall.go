package checker

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A recollection is our own record of a session around a neighbour's commitment.
type recollection struct {
	terms   *vpref.Terms
	in, out *routelog.TableSnapshot
	// from is the start of the window, less what the clocks and the link may add.
	from time.Time
}

// recall replays one neighbour's part of the log. The window comes from the terms that
// the commitment names, which takes a second replay only if it is not the one expected.
func recall(ctx context.Context, l Log, p request.Peer, s request.Subject, window time.Duration) (v recollection, err error) {
	err = l.Read(ctx, func(log routelog.Log) error {
		if v, err = recallWithin(log, p, s, window); err == nil && v.terms.Window != window {
			v, err = recallWithin(log, p, s, v.terms.Window)
		}
		return err
	})
	return v, err
}

func recallWithin(log routelog.Log, p request.Peer, s request.Subject, window time.Duration) (v recollection, err error) {
	slack := min(max(window, peering.MinWindow)/2, message.MaxSkew)
	v.from = s.Time.Add(-window - slack)
	b, err := log.Replay(routelog.Replay{From: v.from, Until: s.Time.Add(window/2 + slack), Only: p.ASN})
	if err != nil {
		return v, err
	}
	session := b.Session(p.ASN)
	for _, body := range session.Terms {
		if all, err := routelog.OpenTerms(sign.Trusted{}, body, p.ASN, log.Own, p.Point); err == nil && all[s.Kind] != nil && all[s.Kind].Digest == s.Policy {
			v.terms, v.in, v.out = all[s.Kind], session.In.Settled(), session.Out.Settled()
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
		view.OtherInputs[p] = routelog.AppendRoutes(nil, others)
	}
	for p, others := range v.in.Others(v.from) {
		view.OtherExports[p] = routelog.AppendSources(nil, others)
	}
	return view
}

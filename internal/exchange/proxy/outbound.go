package proxy

import (
	"context"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/speaker"
)

// outbound keeps one session's router up to date. It sends only differences, so
// the router does not notice when the servers resynchronize.
type outbound struct {
	*Router
	session speaker.Session
	changes <-chan struct{}
	refresh chan struct{}
	sent    map[netip.Prefix][]sentPath
	warned  bool
}

// A sentPath has no route if the router has asked for it again.
type sentPath struct {
	id    uint32
	route *route.Route
}

func (o *outbound) run(ctx context.Context) {
	for ctx.Err() == nil {
		prefixes := o.Client.Changed(512)
		var updates []speaker.Update
		for _, p := range prefixes {
			if o.session.Carries(p) {
				updates = o.appendChanges(updates, p)
			}
		}
		if len(updates) > 0 && o.session.Send(updates...) != nil {
			return
		} else if len(prefixes) > 0 {
			continue
		}
		select {
		case <-ctx.Done():
		case <-o.changes:
		case <-o.refresh:
			for _, paths := range o.sent {
				for i := range paths {
					paths[i].route = nil
				}
			}
			o.Client.Follow()
		}
	}
}

// appendChanges announces before it withdraws, so that the router is never without a route in between.
func (o *outbound) appendChanges(updates []speaker.Update, p netip.Prefix) []speaker.Update {
	all, before := o.session.AddsPaths(p), o.sent[p]
	if !all && o.BGP.AddPath != bgp.BGP_ADD_PATH_NONE && !o.warned {
		o.warned = true
		o.Log.Warn("the router does not receive ADD-PATH, so it gets only the best route by rank; turn that on, or change mode")
	}
	var now []sentPath
	for _, path := range o.Client.Paths(p, all) {
		if !all {
			path.ID = 0
		}
		if now = append(now, sentPath{path.ID, path.Route}); !slices.ContainsFunc(before, func(s sentPath) bool { return s.id == path.ID && s.route.Equal(path.Route) }) {
			updates = append(updates, speaker.Update{Prefix: p, ID: path.ID, Route: path.Route})
		}
	}
	for _, old := range before {
		if !slices.ContainsFunc(now, func(s sentPath) bool { return s.id == old.id }) {
			updates = append(updates, speaker.Update{Prefix: p, ID: old.id})
		}
	}
	if o.sent[p] = now; len(now) == 0 {
		delete(o.sent, p)
	}
	return updates
}

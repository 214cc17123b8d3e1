package feed

import (
	"log/slog"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
)

// An Update is what a tapped feed has heard from one router.
type Update struct {
	// Source tells a BMP listener's connections apart.
	Source routing.FeedID
	// PeerAS is that of the peer that BMP reports on.
	PeerAS uint32
	// Events have their communities, and hold only until the tap returns.
	Events []rib.Event
	// Gone says that the connection has ended, and all its routes with it.
	Gone bool
}

// NewTap is New for a BGP or BMP feed whose events go to a function, with what the
// router advertises among them.
func NewTap(c Config, tap func(Update), log *slog.Logger) *Feed {
	f := New(c, 0, nil, log)
	f.tap = tap
	return f
}

func (f *Feed) passToTap(id routing.FeedID, d *rib.Decoder) {
	if events := slices.DeleteFunc(d.Events, func(e rib.Event) bool { return e.Peer.Instance != 0 }); len(events) > 0 {
		f.tap(Update{Source: id, PeerAS: d.PeerAS, Events: events})
	}
	d.Events = d.Events[:0]
}

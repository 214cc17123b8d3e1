package peering

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/recorder/mirror"
)

// A Feed is one of the recorder's, with a way to ask whether it is up.
type Feed struct {
	mirror.Feed
	Name   string
	Health func() (changed time.Time, problem error)
}

// A router is what the feeds show, and how far they can be relied on.
type router struct {
	*mirror.Mirror
	feeds []Feed
}

// trouble says which of the feeds that a session relies on is down, or has been since a time.
// Where communities matter, the exports to one neighbour rely on the imports from all.
func (r router) trouble(n Neighbour, since time.Time, readsTags bool) (imports, exports string) {
	overBMP := !n.Witness && !r.Mirrored(n.ASN)
	for _, f := range r.feeds {
		changed, problem := f.Health()
		if problem == nil && changed.Before(since) {
			continue
		}
		trouble := fmt.Sprintf("the feed %s is down", f.Name)
		if f.View != rib.Sent && (f.Neighbour == 0 || f.Neighbour == n.ASN || readsTags) {
			imports = trouble
		}
		if f.View == rib.Sent && f.Neighbour == n.ASN || f.BMP && overBMP {
			exports = trouble
		}
	}
	if session, found := r.Unreported(n.ASN); found && overBMP && exports == "" {
		if exports = "BMP does not show its router's exports"; session.IsValid() {
			exports += " to " + session.String()
		}
	}
	return imports, exports
}

// A growth tells a table that is still being loaded from one that is whole.
type growth struct {
	loading bool
	// mark is the size at grew, and last that at the last look.
	mark, last int
	grew       time.Time
}

// look reports whether the table is loading. It is whole again once it has not grown by
// a hundredth for a quiet time.
func (g *growth) look(now time.Time, size int, restarted bool, quiet time.Duration) bool {
	if restarted || (size == 0) != (g.last == 0) || g.loading && size > g.mark+g.mark/100 {
		g.loading, g.mark, g.grew = true, size, now
	}
	g.last, g.loading = size, g.loading && now.Sub(g.grew) < quiet
	return g.loading
}

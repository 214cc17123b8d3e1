package engine

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/verdict"
)

// A queue that treats flows alike costs a probe each of its packets' chance. One that drops
// from the heaviest flows may take dropSkew times that from one route. That allowance stops
// at skewLimit, so that a full detour still shows.
const (
	dropSkew  = 10
	skewLimit = 0.5
)

// router knows what this router itself has done to probes and replies, beyond the egress program's sight.
type router struct {
	returnPath
	drops map[string][]dropSpell
	// overflows are the inbox's, oldest first.
	overflows []overflow
}

// An overflow is some datagrams that the inbox had no room for. Each explains one missing reply at most.
type overflow struct {
	at   time.Duration
	left int
}

// overflow notes datagrams that were dropped just now. Probes sent before settled are over.
func (ro *router) overflow(n int, now, settled time.Duration) {
	ro.overflows = slices.DeleteFunc(ro.overflows, func(o overflow) bool { return o.left == 0 || o.at < settled })
	if n > 0 {
		ro.overflows = append(ro.overflows, overflow{now, n})
	}
}

// mayHaveOverflowed spends a dropped datagram on a missing reply, if one was dropped after its probe was sent.
func (ro *router) mayHaveOverflowed(sent time.Duration) bool {
	i := slices.IndexFunc(ro.overflows, func(o overflow) bool { return o.left > 0 && o.at >= sent })
	if i >= 0 {
		ro.overflows[i].left--
	}
	return i >= 0
}

// A dropSpell is a time in which an uplink dropped packets.
type dropSpell struct {
	from, to time.Duration
	Drops
}

// look takes the latest state of the links. Probes sent before settled are over.
func (ro *router) look(links *Links, settled time.Duration) {
	before := ro.links
	if ro.links = links; links == before {
		return
	}
	if before.ReturnDown {
		ro.mended(links.At)
	}
	for name, spells := range ro.drops {
		if ro.drops[name] = slices.DeleteFunc(spells, func(s dropSpell) bool { return s.to < settled }); len(ro.drops[name]) == 0 {
			delete(ro.drops, name)
		}
	}
	for name, drops := range links.Dropping {
		// It may go on until the next look, which a probe with a short deadline cannot wait for.
		ro.drops[name] = append(ro.drops[name], dropSpell{before.At, links.At + time.Second, drops})
	}
}

// dropChance bounds the chance that an uplink dropped one of so many packets of a probe. Its route
// may be in the worst class, as far as there are drops enough.
func (ro *router) dropChance(t *target, p verdict.Probe, packets int) (chance float64) {
	n, segments := float64(packets), float64(max(t.segments, 1))
	for _, s := range ro.drops[t.exit.Link] {
		if s.from > p.Sent || p.Sent > s.to {
			continue
		}
		// A merged packet that is dropped counts as one, but most devices count all the segments that they send.
		share := s.Share * max(1, min(segments, segments*float64(p.Length)/max(s.MeanLength, 1)))
		chance = max(chance, n*share, min(dropSkew*n*share, skewLimit), n*segments*min(s.ClassShare, s.PerSecond/max(t.route.pacer.PacketRate(), 1)))
	}
	return min(chance, 1)
}

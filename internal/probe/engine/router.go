package engine

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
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
	settings *Settings
	table    *routing.Table
	links    *Links
	drops    map[string][]dropSpell
	// lastReply is when an authentic reply last came. None came from silentFrom to silentTo.
	lastReply, silentFrom, silentTo time.Duration
}

// A dropSpell is a time in which an uplink dropped a share of its packets.
type dropSpell struct {
	from, to time.Duration
	share    float64
}

// look takes the latest state of the links. Probes sent before settled are over.
func (ro *router) look(links *Links, settled time.Duration) {
	before := ro.links
	if ro.links = links; links == before {
		return
	}
	for name, spells := range ro.drops {
		if ro.drops[name] = slices.DeleteFunc(spells, func(s dropSpell) bool { return s.to < settled }); len(ro.drops[name]) == 0 {
			delete(ro.drops, name)
		}
	}
	for name, share := range links.Dropping {
		// It may go on until the next look, which a probe with a short deadline cannot wait for.
		ro.drops[name] = append(ro.drops[name], dropSpell{before.At, links.At + time.Second, share})
	}
}

// dropChance bounds the chance that an uplink dropped one of a probe's packets.
func (ro *router) dropChance(link string, sent time.Duration, packets int) (chance float64) {
	for _, s := range ro.drops[link] {
		if fair := float64(packets) * s.share; s.from <= sent && sent <= s.to {
			chance = max(chance, min(fair, 1), min(dropSkew*fair, skewLimit))
		}
	}
	return chance
}

func (ro *router) heard(now, deadline time.Duration) {
	if now-ro.lastReply > deadline {
		ro.silentFrom, ro.silentTo = ro.lastReply, now
	}
	ro.lastReply = now
}

// deaf reports whether a probe's reply may be missing because the return address cannot be reached.
// No reply at all has come, and the address is on a link that is down, or on an uplink that the
// traffic avoids and that no feed shows to be alive.
func (ro *router) deaf(exit string, to netip.Addr, sent, deadline time.Duration) bool {
	if sent < ro.lastReply && (sent < ro.silentFrom-deadline || sent > ro.silentTo) {
		return false
	}
	if link := ro.links.ReturnUplink; !ro.links.ReturnDown && link != "" && link != exit {
		prefix, _, _ := ro.table.Lookup(to)
		c := ro.table.ChooseVia(prefix, routing.Exit{Link: link})
		return c.Static || len(c.Legs[0].Paths) == 0
	}
	return ro.links.ReturnDown
}

func (ro *router) whyDeaf() string {
	where := "whose link is down"
	if !ro.links.ReturnDown {
		where = "which is on " + ro.links.ReturnUplink + " while the traffic leaves by another uplink"
	}
	return fmt.Sprintf("no reply reaches our return_address %s, %s; use an address that does not depend on one uplink", ro.settings.ReturnAddress, where)
}

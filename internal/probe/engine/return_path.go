package engine

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/routing"
)

const (
	// An uplink has dropped out once it has shown no life for so many probes, and so long.
	quietProbes = 16
	quietTime   = 2 * time.Second
	// Replies that still come this long after that do not depend on it.
	independentAfter = 10 * time.Second
)

// A returnPath knows whether replies can reach the return address. They may not, if the address
// is on a link that is down, or on an uplink that has just lost its traffic and its BGP paths.
type returnPath struct {
	settings *Settings
	table    *routing.Table
	links    *Links
	// lastReply is when an authentic reply last came. None came from silentFrom to silentTo.
	lastReply, silentFrom, silentTo time.Duration
	// alive is when the address's uplink last showed life, and quiet counts the probes since.
	alive, asked time.Duration
	quiet        int
	// cutUntil ends the last time for which it was down, or had dropped out.
	cutUntil time.Duration
}

func (rp *returnPath) heard(now time.Duration) {
	if now-rp.lastReply > rp.settings.Verdict.ReplyTimeout.Duration {
		rp.silentFrom, rp.silentTo = rp.lastReply, now
	}
	rp.lastReply = now
}

// follow takes a probe that left by a link. An uplink shows life by taking probes, or by a feed's path through it.
func (rp *returnPath) follow(exit string, prefix netip.Prefix, now time.Duration) {
	link := rp.links.ReturnUplink
	lives := link == "" || link == exit
	if !lives && now-rp.asked >= quietTime/4 {
		c := rp.table.ChooseVia(prefix, routing.Exit{Link: link})
		lives, rp.asked = !c.Static && len(c.Legs[0].Paths) > 0, now
	}
	if rp.quiet++; lives {
		if rp.droppedOut(now) && now-rp.alive > independentAfter {
			rp.mended(now)
		}
		rp.alive, rp.quiet = now, 0
	} else if rp.droppedOut(now) {
		rp.cutUntil = max(rp.cutUntil, now)
	}
}

func (rp *returnPath) droppedOut(now time.Duration) bool {
	return rp.quiet >= quietProbes && now-rp.alive >= quietTime && rp.lastReply < rp.alive+independentAfter
}

// mended allows the other networks time to find the address again.
func (rp *returnPath) mended(now time.Duration) {
	rp.cutUntil = now + rp.settings.Verdict.Convergence.Duration
}

// deaf reports whether a probe met such a time, and no reply at all came.
func (rp *returnPath) deaf(sent, deadline time.Duration) bool {
	silent := sent >= rp.lastReply || rp.silentFrom-deadline <= sent && sent <= rp.silentTo
	return silent && (rp.links.ReturnDown || sent <= rp.cutUntil)
}

func (rp *returnPath) whyDeaf() string {
	where := "whose link is down"
	if !rp.links.ReturnDown {
		where = "whose uplink " + rp.links.ReturnUplink + " is out of use"
	}
	return fmt.Sprintf("no reply reaches our return_address %s, %s; use an address that does not depend on one uplink", rp.settings.ReturnAddress, where)
}

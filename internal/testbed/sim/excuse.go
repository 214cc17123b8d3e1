package sim

import (
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// An excuse is something that the first AS of a path of three can bring about, and that has probes voided.
type excuse string

const (
	noExcuse     excuse = ""
	floodSocket  excuse = "a flood of the reply socket"
	fillUplink   excuse = "a full uplink"
	proverOutage excuse = "an outage at the last prover"
	flapPath     excuse = "a flap between two paths"
	newPath      excuse = "a new path"
	falsePath    excuse = "a moment of another path"
	flapPrefix   excuse = "a moment's withdrawal of the prefix"
)

var excuses = []excuse{noExcuse, floodSocket, fillUplink, proverOutage, flapPath, newPath, falsePath, flapPrefix}

// provoke brings an excuse about in the coming step, if that is in a spell. It must be called for every step.
// What takes only a moment is done in the middle of the spell, since it voids probes on either side.
func (e excuse) provoke(v *verifier, p *path, s spell) {
	on := s.from <= v.now && v.now < s.to
	middle, last := (s.from + (s.to-s.from)/2).Truncate(step), p.ases[len(p.ases)-1]
	switch e {
	case floodSocket:
		if v.flood = (flood{}); on {
			v.flood = flood{junk: 100, loss: 0.1}
		}
	case fillUplink:
		const share = 0.01
		if p.congestion = 0; on {
			p.congestion = share
		}
		if v.now-v.links.At >= time.Second {
			since := v.links.At
			if v.links = (&engine.Links{At: v.now}); s.from < v.now && since < s.to {
				v.links.Dropping = map[string]engine.Drops{neighbours[p.uplink].Link: {Share: share, ClassShare: share, PerSecond: share * p.packets}}
			}
		}
	case proverOutage:
		if on && (v.now%time.Second == 0 || v.now+step >= s.to) {
			v.provers[last].report(grants.Outage{From: max(s.from, v.now-time.Second), To: v.now + step, Cause: portal.Collisions})
		}
	case flapPath:
		if v.now == middle { // the packets do follow, and reach the last AS from another neighbour
			p.ases = []uint32{p.ases[0], 1000 + uint32(s.number%2), last}
			v.announce(p.prefix(), p.ases...)
		}
	case newPath:
		if v.now == middle { // the packets do follow, and reach the last AS from the same neighbour
			p.ases = []uint32{p.ases[0], 1000 + uint32(s.number), p.ases[len(p.ases)-2], last}
			v.announce(p.prefix(), p.ases...)
		}
	case falsePath, flapPrefix:
		switch {
		case v.now == middle+step:
			v.announce(p.prefix(), p.ases...)
		case v.now == middle && e == falsePath:
			v.announce(p.prefix(), p.ases[0], 1000, last)
		case v.now == middle:
			v.table.Apply(routing.Batch{Feed: routing.FirstFeed, Events: []rib.Event{
				{Kind: rib.Withdraw, Peer: rib.Peer{Address: neighbours[p.uplink].Addr}, Prefix: p.prefix()},
			}})
		}
	}
}

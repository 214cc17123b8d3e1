package setupserver

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

const (
	// offlineAfter is how long a prover may miss its heartbeats.
	offlineAfter = 3 * portal.FeedWait
	// Outages are kept for verifiers to fetch, up to an age and a number.
	outageAge   = 10 * time.Minute
	outageCount = 64
)

// A roster is what the portal knows of its provers right now. Replicas share it as JSON.
type roster struct {
	Routers map[string]*router `json:"routers"`
	Outages []outage           `json:"outages"`
	// Released is the highest cursor that verifiers may have been told is installed.
	Released int64 `json:"released"`
	// Resumed is when the heartbeats last began after a silence of them all.
	Resumed time.Time `json:"resumed"`
}

type router struct {
	Seen      time.Time `json:"seen"`
	HungUp    bool      `json:"hung_up"` // it has left, closed its last request, or not called since the portal started
	Installed int64     `json:"installed"`
	Neighbors []uint32  `json:"neighbors"` // nil until it has reported; may hold store.AnyNeighbor
	Runs      bool      `json:"runs,omitempty"`
}

func (r *router) recent(now time.Time) bool { return now.Sub(r.Seen) <= offlineAfter }

type outage struct {
	Serial int64        `json:"serial"`
	From   time.Time    `json:"from"`
	To     time.Time    `json:"to"`
	Cause  portal.Cause `json:"cause"`
}

// setRouters counts a new router as just seen, so that the first to call after a
// restart cannot declare a grant installed for all.
func (ro *roster) setRouters(names []string, now time.Time) {
	maps.DeleteFunc(ro.Routers, func(name string, _ *router) bool { return !slices.Contains(names, name) })
	for _, name := range names {
		if ro.Routers[name] == nil {
			ro.Routers[name] = &router{Seen: now}
		}
	}
}

// neighbors lists the routers that have reported.
func (ro *roster) neighbors() neighbors {
	all := neighbors{}
	for name, r := range ro.Routers {
		if r.Neighbors != nil {
			all[name] = r.Neighbors
		}
	}
	return all
}

// A beat is what follows from a heartbeat: the cursor that every online router
// has installed, and the ASes that one of them faces.
type beat struct {
	at        time.Time
	installed int64
	neighbors []uint32
}

func (ro *roster) heartbeat(name string, in portal.FeedRequest, now time.Time) beat {
	// If nobody has been heard, it was the portal that was away, and the others are about to call.
	if !slices.ContainsFunc(slices.Collect(maps.Values(ro.Routers)), func(r *router) bool { return r.recent(now) }) {
		ro.Resumed = now
	}
	faces := append([]uint32{}, in.Neighbors...)
	if in.BehindBorder {
		faces = append(faces, store.AnyNeighbor)
	}
	ro.Routers[name] = &router{Seen: now, Installed: in.Installed, Neighbors: faces, Runs: in.Runs}
	for _, o := range in.Outages[:min(len(in.Outages), outageCount)] {
		ago := func(ms int64) time.Time {
			return now.Add(-time.Duration(max(0, min(ms, outageAge.Milliseconds()))) * time.Millisecond)
		}
		ro.addOutage(outage{Serial: now.UnixMicro(), From: ago(o.FromMSAgo), To: ago(o.ToMSAgo), Cause: o.Cause[:min(len(o.Cause), 32)]})
	}
	b := beat{at: now, installed: math.MaxInt64}
	for _, r := range ro.Routers {
		if r.recent(now) || now.Sub(ro.Resumed) <= offlineAfter {
			b.installed, b.neighbors = min(b.installed, r.Installed), append(b.neighbors, r.Neighbors...)
		}
	}
	slices.Sort(b.neighbors)
	ro.Released, b.neighbors = max(ro.Released, b.installed), slices.Compact(b.neighbors)
	return b
}

// hangUp lets verifiers learn of a stopped prover at once, before a short hold
// time can turn its silence into blame. A later heartbeat outranks it.
func (ro *roster) hangUp(name string, heartbeat time.Time) {
	if r := ro.Routers[name]; r != nil && r.Seen.Equal(heartbeat) {
		r.HungUp = true
	}
}

func (ro *roster) addOutage(o outage) {
	if n := len(ro.Outages); n > 0 {
		last := &ro.Outages[n-1]
		o.Serial = max(o.Serial, last.Serial+1)
		if last.Cause == o.Cause && o.From.After(last.From) && o.From.Sub(last.To) < portal.FeedWait {
			if last.Serial = o.Serial; o.To.After(last.To) {
				last.To = o.To
			}
			return
		}
	}
	ro.Outages = append(ro.Outages[max(0, len(ro.Outages)+1-outageCount):], o)
}

type health struct {
	// online counts the routers that can answer: they call, and have every grant that is in use.
	online int
	// runs is set if all that call follow runs.
	runs    bool
	outages []portal.Outage
	// unwatched are the ASes that face a router which is not online. Other routers
	// may be, and yet their probes go missing.
	unwatched map[uint32]bool
}

// unwatchedOf returns those among some predecessors.
func (h health) unwatchedOf(predecessors []uint32) []uint32 {
	return slices.DeleteFunc(append([]uint32{}, predecessors...), func(asn uint32) bool { return !h.unwatched[asn] && !h.unwatched[store.AnyNeighbor] })
}

func (ro *roster) health(now time.Time) health {
	h := health{runs: true, outages: []portal.Outage{}, unwatched: map[uint32]bool{}}
	for _, r := range ro.Routers {
		calls := r.Neighbors != nil && r.recent(now) && !r.HungUp
		if h.runs = h.runs && (r.Runs || !calls); calls && r.Installed >= ro.Released {
			h.online++
			continue
		}
		for _, asn := range r.Neighbors {
			h.unwatched[asn] = true
		}
	}
	for _, o := range ro.Outages {
		if now.Sub(o.To) < outageAge {
			h.outages = append(h.outages, portal.Outage{Serial: o.Serial, FromMSAgo: now.Sub(o.From).Milliseconds(), ToMSAgo: now.Sub(o.To).Milliseconds(), Cause: o.Cause})
		}
	}
	return h
}

// lacksNeighbor reports whether it is known that no router faces asn. A grant
// for that predecessor would make every honest packet look like a detour.
func (ro *roster) lacksNeighbor(asn uint32, now time.Time) bool {
	reported := false
	for _, r := range ro.Routers {
		if slices.Contains(r.Neighbors, asn) || slices.Contains(r.Neighbors, store.AnyNeighbor) || r.Neighbors == nil && r.recent(now) {
			return false
		}
		reported = reported || r.Neighbors != nil
	}
	return reported
}

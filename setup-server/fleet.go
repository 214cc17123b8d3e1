package setupserver

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/portal"
)

const (
	// offlineAfter is how long a prover may miss its heartbeats.
	offlineAfter = 3 * portal.FeedWait
	// Outages are kept for verifiers to fetch, up to an age and a number.
	outageAge   = 10 * time.Minute
	outageCount = 64
)

type router struct {
	seen      time.Time
	hungUp    bool // it closed its last request, as a prover that stops does
	installed int64
	neighbors []uint32 // nil until it has reported
}

type outage struct {
	serial   int64
	from, to time.Time
	cause    portal.Cause
}

// A fleet is what the portal knows of its provers right now.
type fleet struct {
	mu      sync.Mutex
	routers map[string]*router
	outages []outage
	issued  chan struct{} // closed and replaced on each new grant
}

// newFleet counts every router as just seen, so that the first to call after a
// restart cannot declare a grant installed for all.
func newFleet(accounts map[string]account, now time.Time) *fleet {
	f := &fleet{routers: map[string]*router{}, issued: make(chan struct{})}
	f.setAccounts(accounts, now)
	return f
}

func (f *fleet) setAccounts(accounts map[string]account, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.routers, func(name string, _ *router) bool { return accounts[name].role != config.Prover })
	for name, a := range accounts {
		if a.role == config.Prover && f.routers[name] == nil {
			f.routers[name] = &router{seen: now}
		}
	}
}

// heartbeat records a prover's report. It returns the cursor that every online
// router has installed, and the ASes that one of them faces.
func (f *fleet) heartbeat(name string, in portal.FeedRequest, now time.Time) (installed int64, neighbors []uint32) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.routers[name] = &router{seen: now, installed: in.Installed, neighbors: append([]uint32{}, in.Neighbors...)}
	for _, o := range in.Outages[:min(len(in.Outages), outageCount)] {
		ago := func(ms int64) time.Time {
			return now.Add(-time.Duration(max(0, min(ms, outageAge.Milliseconds()))) * time.Millisecond)
		}
		f.addOutage(outage{serial: now.UnixMicro(), from: ago(o.FromMSAgo), to: ago(o.ToMSAgo), cause: o.Cause})
	}
	installed = math.MaxInt64
	for _, r := range f.routers {
		if now.Sub(r.seen) <= offlineAfter {
			installed, neighbors = min(installed, r.installed), append(neighbors, r.neighbors...)
		}
	}
	return installed, neighbors
}

// hangUp lets verifiers learn of a stopped prover at once, before a short hold
// time can turn its silence into blame. A later heartbeat outranks it.
func (f *fleet) hangUp(name string, heartbeat time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if r := f.routers[name]; r != nil && r.seen.Equal(heartbeat) {
		r.hungUp = true
	}
}

func (f *fleet) addOutage(o outage) {
	if n := len(f.outages); n > 0 {
		last := &f.outages[n-1]
		o.serial = max(o.serial, last.serial+1)
		if last.cause == o.cause && o.from.After(last.from) && o.from.Sub(last.to) < portal.FeedWait {
			if last.serial = o.serial; o.to.After(last.to) {
				last.to = o.to
			}
			return
		}
	}
	f.outages = append(f.outages[max(0, len(f.outages)+1-outageCount):], o)
}

func (f *fleet) health(now time.Time) (online int, outages []portal.Outage) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.routers {
		if now.Sub(r.seen) <= offlineAfter && !r.hungUp {
			online++
		}
	}
	outages = []portal.Outage{}
	for _, o := range f.outages {
		if now.Sub(o.to) < outageAge {
			outages = append(outages, portal.Outage{Serial: o.serial, FromMSAgo: now.Sub(o.from).Milliseconds(), ToMSAgo: now.Sub(o.to).Milliseconds(), Cause: o.cause})
		}
	}
	return online, outages
}

// lacksNeighbor reports whether it is known that no router faces asn. A grant
// for that predecessor would make every honest packet look like a detour.
func (f *fleet) lacksNeighbor(asn uint32, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	reported := false
	for _, r := range f.routers {
		if slices.Contains(r.neighbors, asn) || r.neighbors == nil && now.Sub(r.seen) <= offlineAfter {
			return false
		}
		reported = reported || r.neighbors != nil
	}
	return reported
}

// nextGrant returns a channel that closes when a grant is issued.
func (f *fleet) nextGrant() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.issued
}

func (f *fleet) wake() {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.issued)
	f.issued = make(chan struct{})
}

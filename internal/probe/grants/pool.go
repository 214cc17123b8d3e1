// Package grants keeps a verifier supplied with secrets. A Follower fetches grants
// from a prover's portal, a Pool hands each of their tuples out at most once, also
// across a crash, and an Issuer holds all that is known of one prover's AS.
package grants

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A Link is a prover and the predecessor that it should see. Its grants serve
// every route that crosses it.
type Link struct{ Prover, Predecessor uint32 }

// A Record is what is stored of one grant.
type Record struct {
	Grant protocol.Grant `json:"grant"`
	// Terms let verification start while the portal is down.
	Terms portal.Terms `json:"terms"`
	// Spent is the first tuple that cannot have been used.
	Spent uint32 `json:"spent"`
	// Imported is set for a grant from a file, which the provers had installed when it was made.
	Imported bool `json:"imported,omitempty"`
	// Fresh is set for a grant that has come during this run.
	Fresh bool `json:"-"`
}

// A Disk keeps records across a crash.
type Disk interface {
	// Save returns once the record is durable. Its errors wrap ErrDisk.
	Save(Record) error
	Has(protocol.GrantID) bool
	Remove(protocol.GrantID)
}

// ErrDisk marks a failure to store, which is worth trying again.
var ErrDisk = errors.New("check the disk under state_dir")

// drainTime is more than a probe can take from Take to its deadline.
const drainTime = 2 * time.Minute

// UsableUntil is when tuples are no longer taken from a grant that expires then. The
// last of them can still be answered by a prover whose clock is ahead.
func UsableUntil(expires time.Time) time.Time { return expires.Add(-protocol.ClockSkew - drainTime) }

// A Pool is the grants of one link, oldest first. It is safe for concurrent
// use, as long as Reserve and Expire are called by one goroutine.
type Pool struct {
	Link
	disk Disk

	mu          sync.Mutex
	grants      []*Held
	first       int // the grants before it are used up
	revocations int
	reserved    int // the most tuples that have been kept ready
	// spared is set while the inherited grants are not to be used.
	spared bool
}

// NewPool returns a pool with no grants.
func NewPool(link Link, disk Disk) *Pool { return &Pool{Link: link, disk: disk} }

// Add stores a new grant, which waits until Reconcile finds it installed.
func (p *Pool) Add(g protocol.Grant, terms portal.Terms, now time.Time) error {
	if !now.Before(UsableUntil(g.Expires)) {
		return fmt.Errorf("the portal of AS%d issued a grant that expires at once; check the clock here and there", p.Prover)
	}
	// A portal that sends an ID again must not reset the count of a stored grant.
	if p.disk.Has(g.ID) {
		return fmt.Errorf("the portal of AS%d issued the same grant twice; tell its operator", p.Prover)
	}
	r := Record{Grant: g, Terms: terms, Fresh: true}
	if err := p.disk.Save(r); err != nil {
		return err
	}
	p.Hold(r)
	return nil
}

// Hold takes up a grant that is on the disk. Unless it is Fresh, it is inherited and Doubtful.
func (p *Pool) Hold(r Record) {
	// Only an installed grant is ever spent from.
	h := &Held{Expander: protocol.NewExpander(r.Grant), pool: p, record: r, next: r.Spent, installed: r.Spent > 0 || r.Imported, inherited: !r.Fresh}
	h.doubtful.Store(h.inherited)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.grants = append(p.grants, h)
}

// Reconcile takes the portal's word on which grants are installed. One that it
// does not list is revoked.
func (p *Pool) Reconcile(installed map[protocol.GrantID]bool, terms portal.Terms) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, h := range p.grants {
		var listed bool
		if h.installed, listed = installed[h.record.Grant.ID]; !listed {
			p.revoke(h)
		}
		h.record.Terms = terms
	}
}

func (p *Pool) revoke(h *Held) {
	if !h.revoked.Swap(true) {
		p.revocations++
	}
}

// Expire retires the grants that are about to expire, revokes them once their
// last probes are over, and erases the revoked.
// A grant that is used up stays until then, as some tuples may still be queued.
func (p *Pool) Expire(now time.Time) {
	var revoked []protocol.GrantID
	p.mu.Lock()
	p.first = 0
	p.grants = slices.DeleteFunc(p.grants, func(h *Held) bool {
		if until := UsableUntil(h.record.Grant.Expires); !now.Before(until.Add(drainTime)) {
			p.revoke(h)
		} else if !now.Before(until) && !h.retired {
			h.retired = true
			p.revocations++
		}
		if h.Revoked() {
			revoked = append(revoked, h.record.Grant.ID)
		}
		return h.Revoked()
	})
	p.mu.Unlock()
	for _, id := range revoked {
		p.disk.Remove(id)
	}
}

// Reserve tops up the tuples that Take can hand out to n, once fewer than half
// are left. It makes them durable as spent first, so a crash can waste secrets
// but never reuse one.
func (p *Pool) Reserve(n int) error {
	p.mu.Lock()
	p.reserved = max(p.reserved, n)
	p.mu.Unlock()
	ready := p.Stock(time.Time{}).Ready
	if ready > n/2 {
		return nil
	}
	for ready < n {
		h, r := p.unspent()
		if h == nil {
			break
		}
		more := min(n-ready, int(h.Len()-r.Spent))
		r.Spent += uint32(more)
		if err := p.disk.Save(r); err != nil {
			return err
		}
		p.mu.Lock()
		h.record.Spent = r.Spent
		p.mu.Unlock()
		ready += more
	}
	return nil
}

// unspent returns the oldest grant with tuples left to reserve, or nil.
func (p *Pool) unspent() (*Held, Record) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, h := range p.grants {
		if h.live() && h.record.Spent < h.Len() {
			return h, h.record
		}
	}
	return nil, Record{}
}

// Take returns the next reserved tuple, or nil. It never touches the disk.
func (p *Pool) Take() (*Held, uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.first < len(p.grants) && p.grants[p.first].next == p.grants[p.first].Len() {
		p.first++
	}
	for _, h := range p.grants[p.first:] {
		if h.next < h.record.Spent && h.live() {
			h.next++
			return h, h.next - 1
		}
	}
	return nil, 0
}

// Stock is a count of unused tuples.
type Stock struct {
	Ready     int // Take has them
	Installed int // provers know them
	Lasting   int // they are usable at the given time, installed or not, and are not inherited
	// Revocations grows whenever tuples that were handed out may have become useless.
	Revocations int
}

// Stock counts the unused tuples.
func (p *Pool) Stock(later time.Time) Stock {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := Stock{Revocations: p.revocations}
	for _, h := range p.grants {
		if h.live() {
			s.Ready += int(h.record.Spent - h.next)
			s.Installed += int(h.Len() - h.next)
		}
		if h.lasts(later) && !h.inherited {
			s.Lasting += int(h.Len() - h.next)
		}
	}
	return s
}

// Lasts is how long it is until the installed tuples run out or expire, at so many an hour.
func (p *Pool) Lasts(hourly int64, now time.Time) (total time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, h := range p.grants {
		if left := UsableUntil(h.record.Grant.Expires).Sub(now) - total; h.usable() && left > 0 {
			total += time.Duration(min(float64(left), float64(h.Len()-h.next)*float64(time.Hour)/float64(max(hourly, 1))))
		}
	}
	return total
}

// Terms returns those of the newest grant, if there is one.
func (p *Pool) Terms() (portal.Terms, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.grants) == 0 {
		return portal.Terms{}, false
	}
	return p.grants[len(p.grants)-1].record.Terms, true
}

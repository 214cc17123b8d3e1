package grants

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A Portal is the way to a prover's setup server. A portal.Client is one.
type Portal interface {
	Status(context.Context) (portal.Status, error)
	Grant(context.Context, portal.GrantRequest) (protocol.Grant, error)
	// KeepFresh renews our certificate, which is good until Expires.
	KeepFresh(context.Context) error
	Expires() time.Time
	// Offline reports a portal that is never asked, as its grants are imported.
	Offline() bool
}

// An Issuer is one prover's AS, as the source of grants. It is where the engine, the
// Follower and the goroutine that calls Restock meet, and is safe for concurrent use.
type Issuer struct {
	ASN uint32
	// Urgent is set while a verdict may depend on what the portal knows.
	Urgent atomic.Bool
	// Heard is set once the prover has ever answered this verifier.
	Heard atomic.Bool

	pool func(Link) *Pool
	way  atomic.Pointer[way]
	// ahead is how far the portal's clock is ahead of ours, if it is.
	ahead atomic.Int64
	// renewProblem is why our certificate is not being renewed.
	renewProblem atomic.Pointer[string]

	mu       sync.Mutex
	news     News
	warned   time.Duration // when warn last changed the news
	supplies []*Supply     // only ever appended to
}

// A way is how grants are fetched.
type way struct {
	Portal
	grantSize int64
}

// NewIssuer returns an issuer that gets the pool of each link from pool. Call Connect next.
func NewIssuer(asn uint32, pool func(Link) *Pool) *Issuer { return &Issuer{ASN: asn, pool: pool} }

// Connect sets the portal, and the size of the grants to ask it for, which is zero to choose one.
func (i *Issuer) Connect(p Portal, grantSize int) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.way.Store(&way{p, int64(grantSize)}); p.Offline() {
		i.news = News{Terms: i.news.Terms} // nothing would ever correct the rest
	}
}

// Supply returns the supply of a link, making it on first use.
func (i *Issuer) Supply(predecessor uint32) *Supply {
	i.mu.Lock()
	defer i.mu.Unlock()
	if n := slices.IndexFunc(i.supplies, func(s *Supply) bool { return s.Predecessor == predecessor }); n >= 0 {
		return i.supplies[n]
	}
	s := &Supply{Pool: i.pool(Link{i.ASN, predecessor})}
	i.supplies = append(i.supplies, s)
	return s
}

// Supplies returns those that have been made.
func (i *Issuer) Supplies() []*Supply {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.supplies
}

// TakeNews returns what the portal last said, and the outages since the last call.
func (i *Issuer) TakeNews() News {
	i.mu.Lock()
	defer i.mu.Unlock()
	n := i.news
	n.Asks, i.news.Outages = !i.way.Load().Offline(), nil
	return n
}

// tell replaces the news, but keeps the outages that have not been taken, and
// a warning that may be newer.
func (i *Issuer) tell(n News) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if n.Outages = append(i.news.Outages, n.Outages...); n.Answered < i.warned {
		n.worsen(i.news.health())
		n.Answered = max(n.Answered, i.news.Answered)
	}
	i.news = n
}

// excuse reports an outage of our own, from the last answered poll until now.
func (i *Issuer) excuse(cause portal.Cause, now time.Duration) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.news.Outages = append(i.news.Outages, Outage{i.news.Answered - portal.MaxReplyDelay - OutageMargin, now + OutageMargin, cause})
}

// health is what the portal last said of it.
func (i *Issuer) health() portal.Health {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.news.health()
}

// warn takes the bad news from h. Good news waits for a poll, which brings the outages with it.
func (i *Issuer) warn(h portal.Health, now time.Duration) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.warned = now; h.Stopping {
		i.news.Answered = now
	}
	i.news.worsen(h)
}

// wallTime is the later of our clock and the portal's. Grants expire by it.
func (i *Issuer) wallTime(ours time.Time) time.Time { return ours.Add(time.Duration(i.ahead.Load())) }

// Restock drops what has expired, and reserves the tuples that will be needed next.
// It waits for the disk. One goroutine calls it, several times a second.
func (i *Issuer) Restock(now time.Time) (failed error) {
	for _, s := range i.Supplies() {
		s.Expire(i.wallTime(now))
		i.learnTerms(s)
		s.fallBack(i.way.Load().Offline())
		if !s.stocked.Load() && s.Stock(time.Time{}).Installed > 0 {
			s.stocked.Store(true)
		}
		err := s.Reserve(s.reserve())
		setProblem(&s.diskProblem, err)
		failed = cmp.Or(err, failed)
	}
	return failed
}

// learnTerms takes the terms that were stored with a grant, while the portal has not given any.
// It comes before Reserve, so that no probe leaves before its deadline is known.
func (i *Issuer) learnTerms(s *Supply) {
	terms, ok := s.Terms()
	i.mu.Lock()
	defer i.mu.Unlock()
	if ok && (i.news.Terms.ASN == 0 || i.way.Load().Offline() && s == i.supplies[0]) {
		i.news.Terms = terms
	}
}

// Package client is a member's side of SIXPACK, for one router: it seals and
// shares the router's routes, opens those exported to it, and asks for the best.
//
// When and how much it sends depends only on what the servers already know. It
// announces a route that goes to nobody, and ranks routes that it could not open.
package client

import (
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// A Server is where one of the two route servers is, and who.
type Server struct {
	Address string
	Pin     pki.Pin
}

// Settings configure a client.
type Settings struct {
	Identity *pki.Identity
	Servers  [2]Server
	Policy   *policy.Policy
	// SelectBest lets the servers choose among routes. Without it the best is chosen here, by rank alone.
	SelectBest bool
	// StaleTime is how long routes outlive the session that they came on.
	StaleTime time.Duration
}

// A Client is safe for concurrent use.
type Client struct {
	log *slog.Logger

	mu       sync.Mutex
	settings Settings
	// own are the router's routes, as it sent them.
	own map[netip.Prefix]*route.Route
	table
	session *session // nil while we have not joined
	trouble error    // why not
	// changed is for the router's session, and nil without one.
	changed *queue[netip.Prefix]
	stats   Stats
}

// New returns a client that is not yet running.
func New(s Settings, log *slog.Logger) *Client {
	return &Client{log: log, settings: s, own: map[netip.Prefix]*route.Route{}, table: newTable(), trouble: errStarting}
}

// Reload puts new settings in force, the key and the servers from the next session
// on. It announces and ranks everything again, so as not to show what has changed.
func (c *Client) Reload(s Settings) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.settings = s
	for p := range c.own {
		c.markUnsent(p)
	}
	if s := c.session; s != nil {
		for tag, g := range s.groups {
			c.touch(s, tag, g)
		}
	}
	c.reconsiderAll()
}

// Announce sets the router's route to a prefix, or with nil withdraws it.
func (c *Client) Announce(p netip.Prefix, r *route.Route) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.own[p].Equal(r) {
		return
	}
	if c.own[p] = r; r == nil {
		delete(c.own, p)
	}
	c.markUnsent(p)
}

// WithdrawAll withdraws each of the router's routes.
func (c *Client) WithdrawAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for p := range c.own {
		c.markUnsent(p)
	}
	clear(c.own)
}

func (c *Client) markUnsent(p netip.Prefix) {
	if c.session != nil {
		c.session.unsent.push(p)
	}
}

// A Path is a route, and its announcer's name and number. The number is fit for ADD-PATH.
type Path struct {
	ID   uint32
	From string
	*route.Route
}

// Paths returns the best route to a prefix, if any, or all the acceptable ones.
func (c *Client) Paths(p netip.Prefix, all bool) (paths []Path) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[p]; e != nil {
		for _, x := range e.candidates {
			if !all && x.from != e.chosen {
				continue
			}
			if _, ok := c.settings.Policy.Accept(p, x.route); ok {
				paths = append(paths, Path{x.from.id, x.from.name, x.route})
			}
		}
	}
	return paths
}

// Follow starts recording the prefixes whose Paths may have changed, beginning
// with all. The channel signals that Changed has some. There is one follower at a time.
func (c *Client) Follow() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.changed == nil {
		c.changed = newQueue[netip.Prefix]()
	}
	for p := range c.entries {
		c.changed.push(p)
	}
	return c.changed.filled
}

// Changed returns up to n recorded prefixes, and forgets them.
func (c *Client) Changed(n int) []netip.Prefix {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.changed.pop(n)
}

// Unfollow stops the recording.
func (c *Client) Unfollow() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed = nil
}

// Stats are a client's figures.
type Stats struct {
	// Trouble says why the client has not joined, or is nil.
	Trouble error
	// Own counts the router's routes. Usable and Withheld count the others', and Stale the usable ones that await a refresh.
	Own, Usable, Withheld, Stale int
	// Pending counts the updates not yet sent, and the selections not yet answered.
	Pending int
	// Totals since start.
	Sessions, Rejected, Selections uint64
}

// Stats returns the present figures.
func (c *Client) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.stats
	s.Trouble, s.Own, s.Usable, s.Stale = c.trouble, len(c.own), c.usable, c.stale
	if c.session != nil {
		s.Withheld = c.session.heard - (c.usable - c.stale)
		s.Pending = c.session.unsent.len() + c.session.unasked.len()
		for _, frame := range c.session.unanswered {
			s.Pending += len(frame)
		}
	}
	return s
}

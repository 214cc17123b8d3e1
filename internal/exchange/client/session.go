package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	firstRetry, lastRetry = 50 * time.Millisecond, 2 * time.Second
	// faultRetry is the wait after a server has dropped us for something that we would do again.
	faultRetry = 30 * time.Second
)

var errStarting = errors.New("not yet connected to the route servers")

// A session lasts as long as both connections.
type session struct {
	*Pair
	self   wire.Member
	roster wire.Roster
	// announcers is by slot, and nil for our own AS.
	announcers []*announcer
	// nextHops is by AS, since a member may name any of its routers.
	nextHops map[uint32][]netip.Addr

	// The client's lock guards these.
	groups     map[wire.Tag]*group
	serial     uint64
	heard      int // the sum of the groups' sizes
	unsent     *queue[netip.Prefix]
	unasked    *queue[wire.Tag]
	unanswered [][]question // by frame
}

// Run keeps a session with the servers until ctx ends.
func (c *Client) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() {
		for pulse := service.Watch(ctx, "table"); clock.Sleep(ctx, 250*time.Millisecond); pulse.Beat() {
			c.expire()
		}
	})
	// Either server may be the first to refuse us, so one lasting problem can have two wordings.
	var problem logonce.Problem
	var seldom *rate.Sometimes
	calm := func() {
		problem, seldom = logonce.Problem{Log: c.log}, &rate.Sometimes{First: 4, Interval: time.Minute}
	}
	calm()
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		began := time.Now()
		err := c.runSession(ctx, calm)
		if ctx.Err() != nil {
			return
		}
		err = fmt.Errorf("no session with the route servers: %w", err)
		c.mu.Lock()
		c.trouble = err
		c.mu.Unlock()
		seldom.Do(func() { problem.Report(err) })
		var farewell wire.Farewell
		if errors.As(err, &farewell) && farewell.Fault {
			retry = faultRetry
		} else if time.Since(began) > lastRetry {
			retry = firstRetry
		}
		if !clock.Sleep(ctx, retry+rand.N(retry/2)) {
			return
		}
	}
}

func (c *Client) runSession(ctx context.Context, joined func()) error {
	c.mu.Lock()
	settings := c.settings
	c.mu.Unlock()
	pair, err := Dial(ctx, settings.Identity, settings.Servers)
	if err != nil {
		return err
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer pair.Close()
	frames, err := pair.Receive()
	if err != nil {
		return err
	}
	slot, roster, err := wire.ParseWelcome(frames[0])
	if err != nil {
		return err
	} else if !bytes.Equal(frames[0].Public, frames[1].Public) {
		return errOutOfStep
	}
	s := c.begin(pair, roster, slot)
	defer c.end()
	joined()
	c.log.Info("joined the exchange", "as", s.self.Name, "members", len(roster))
	tasks.Go(func() { c.sendUpdates(s) })
	tasks.Go(func() { c.sendQueries(s) })
	for err == nil {
		if frames, err = pair.Receive(); err == nil {
			err = c.receive(s, frames)
		}
	}
	return err
}

func (c *Client) begin(pair *Pair, roster wire.Roster, own int) *session {
	s := &session{
		Pair: pair, self: roster[own], roster: roster, announcers: make([]*announcer, len(roster)),
		nextHops: map[uint32][]netip.Addr{}, groups: map[wire.Tag]*group{}, unsent: newQueue[netip.Prefix](), unasked: newQueue[wire.Tag](),
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	former := c.announcers
	c.announcers = map[string]*announcer{}
	for slot, m := range roster {
		if s.nextHops[m.ASN] = append(s.nextHops[m.ASN], m.Addresses...); m.ASN == s.self.ASN {
			continue
		}
		a := former[m.Name]
		if delete(former, m.Name); a == nil {
			c.lastID++
			a = &announcer{name: m.Name, id: c.lastID, prefixes: map[netip.Prefix]struct{}{}}
		}
		a.heard, s.announcers[slot], c.announcers[m.Name] = 0, a, a
	}
	for _, gone := range former {
		c.dropAll(gone, always)
	}
	for p := range c.own {
		s.unsent.push(p)
	}
	c.session, c.trouble = s, nil
	c.stats.Sessions++
	return s
}

func (c *Client) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.session, c.trouble = nil, errStarting
	c.makeStale()
}

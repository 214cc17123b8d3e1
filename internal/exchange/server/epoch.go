package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// heartbeat is the longest time between rounds.
const heartbeat = time.Second

// errRenew ends an epoch when nothing is wrong.
var errRenew = errors.New("the pair must start afresh")

// An epoch is one connection between the servers, with its own triples, roster and routes.
type epoch struct {
	server *Server
	link   *link.Link
	party  *gmw.Party

	// told is the settings whose roster the other server has, and theirs is its own roster.
	told          *settings
	theirs        wire.Roster
	roster        wire.Roster
	encodedRoster []byte
	slots         map[pki.Pin]int

	// The rounds own these.
	seats    []seat
	table    table
	headroom []uint8
	// nextServed and nextDumped rotate, so that a busy member cannot starve another.
	nextServed, nextDumped int
	keys                   []byte

	mu      sync.Mutex
	waiting map[int]*conn // by slot: connected here, but not yet known to be at both servers
	ended   bool

	joined, routes, disputed atomic.Int64
}

// A seat is the state of one slot. Only conn and head differ between the servers.
type seat struct {
	conn *conn
	head *request
	// settled means that the table has all the member's routes, if any.
	settled bool
	// A member that joins is sent the routes numbered from dumpNext up to dumpEnd.
	dumping           bool
	dumpNext, dumpEnd uint64
}

func (s *Server) runEpoch(ctx context.Context, peer net.Conn, pulse *service.Pulse, paired func()) (err error) {
	e := &epoch{server: s, link: link.New(peer), told: s.settings.Load(), waiting: map[int]*conn{}}
	ctx, cancel := context.WithCancel(ctx)
	var background sync.WaitGroup
	context.AfterFunc(ctx, e.link.Close)
	defer func() {
		// The link goes first. Otherwise the pair could tell members that the others had left.
		e.link.Close()
		cancel()
		background.Wait()
		e.end()
	}()
	if err := e.begin(); err != nil {
		return err
	}
	background.Go(func() { _ = e.party.Precompute(ctx) }) // the rounds meet the same failure
	s.epoch.Store(e)
	s.counts.epochs.Add(1)
	paired()
	s.log.Info("paired with the other server", "members", len(e.roster))

	ticker, control := time.NewTicker(heartbeat), e.link.Channel(link.Control)
	defer ticker.Stop()
	for busy := false; err == nil; busy, err = e.round() {
		for !busy && !control.Waiting() {
			select {
			case <-control.Knock():
			case <-s.wake:
				busy = true
			case <-ticker.C:
				busy = true
			case <-e.link.Done():
				return e.link.Err()
			}
		}
		if pulse.Beat(); len(s.peers) > 0 || s.settings.Load().PeerPin != e.told.PeerPin {
			return errRenew
		}
	}
	return err
}

// begin agrees on the version and the roster, and runs the base transfers.
func (e *epoch) begin() error {
	theirs, err := e.link.Channel(link.Control).Exchange(e.told.Roster.Append([]byte{wire.Version}))
	if err != nil {
		return err
	}
	c := message.Cursor{Data: theirs}
	if err := wire.ReadVersion(&c); err != nil {
		return err
	}
	e.theirs = wire.ReadRoster(&c)
	if err := c.Err("the roster"); err != nil {
		return err
	}
	e.roster = e.agree()
	e.encodedRoster, e.slots = e.roster.Append(nil), map[pki.Pin]int{}
	for slot, m := range e.roster {
		e.slots[m.Pin] = slot
	}
	e.seats, e.table, e.headroom = make([]seat, len(e.roster)), newTable(len(e.roster)), make([]uint8, len(e.roster))
	e.readHeadroom()
	channels := gmw.Channels{Online: e.link.Channel(link.Online), Narrow: e.link.Channel(link.Narrow), Wide: e.link.Channel(link.Wide)}
	e.party, err = gmw.New(channels, e.told.First, e.told.Reserve)
	return err
}

func (e *epoch) agree() wire.Roster {
	common, disputed := wire.Agree(e.told.Roster, e.theirs)
	if e.disputed.Store(int64(len(disputed))); len(disputed) > 0 {
		e.server.log.Warn("the two servers' entries for some members differ, and only what both say is in force", "count", len(disputed), "first", disputed[0])
	}
	return common
}

// checkRoster ends the epoch if the servers now agree on another roster, since every policy is a bit for each slot.
func (e *epoch) checkRoster() error {
	if !bytes.Equal(e.agree().Append(nil), e.encodedRoster) {
		return errRenew
	}
	return nil
}

// readHeadroom sets our shares of the port classes: the classes themselves at the first server, and zeros at the second.
func (e *epoch) readHeadroom() {
	if classes := *e.server.headroom.Load(); e.told.First {
		for slot, m := range e.roster {
			e.headroom[slot] = classes[m.Name]
		}
	}
}

// admit takes a member's connection over, unless the epoch has ended.
func (e *epoch) admit(slot int, t *tls.Conn, session wire.Session) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ended {
		return false
	}
	if old := e.waiting[slot]; old != nil {
		old.close(replaced, replacedReason)
	}
	c := &conn{server: e.server, tls: t, session: session, inbox: make(chan *request, 1), filled: make(chan struct{}, 1), closed: make(chan struct{})}
	e.waiting[slot] = c
	members := len(e.roster)
	e.server.tasks.Go(func() { c.read(members) })
	e.server.tasks.Go(c.write)
	clock.Wake(e.server.wake)
	return true
}

const replacedReason = "another connection came with the same key; run one proxy for each key"

func (e *epoch) end() {
	const reason = "the pair of servers is starting afresh"
	e.server.epoch.Store(nil)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.ended = true
	for _, c := range e.waiting {
		c.close(hungUp, reason)
	}
	for _, s := range e.seats {
		if s.conn != nil {
			s.conn.close(hungUp, reason)
		}
	}
}

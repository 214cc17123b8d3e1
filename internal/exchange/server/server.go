// Package server is one of SIXPACK's two route servers.
//
// The two run the same deterministic machine in lockstep. In each round they
// tell each other what they have received (offer.go), and act on what both have
// (round.go). All state belongs to an epoch, which is one connection between
// them; when it ends, members keep their routes and announce them afresh.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const (
	handshakeTimeout = 10 * time.Second
	redialEvery      = 250 * time.Millisecond
)

// Settings configure a server. A reload changes all but First.
type Settings struct {
	// First is the exchange's server. It knows port load, sends the sealed routes, and is dialled by the other.
	First       bool
	Identity    *pki.Identity
	PeerPin     pki.Pin
	PeerAddress string
	Roster      wire.Roster
	// Reserve is how many triples of each kind to hold ready.
	Reserve int
	// Backlog is how many bytes may wait for one member before it is dropped.
	Backlog int
}

type settings struct {
	Settings
	names map[pki.Pin]string
}

// A Server is safe for concurrent use.
type Server struct {
	log      *slog.Logger
	settings atomic.Pointer[settings]
	epoch    atomic.Pointer[epoch]
	// peers passes the second server's connections to the first's loop.
	peers chan net.Conn
	wake  chan struct{}

	headroom atomic.Pointer[map[string]uint8]
	reselect atomic.Bool

	counts counts
	tasks  sync.WaitGroup
}

// New returns a server that is not yet serving.
func New(s Settings, log *slog.Logger) *Server {
	server := &Server{log: log, peers: make(chan net.Conn, 1), wake: make(chan struct{}, 1)}
	server.headroom.Store(new(map[string]uint8))
	server.Reload(s)
	return server
}

// Reload puts new settings in force. If that changes the roster that the two
// servers agree on, or the other server's key, a new epoch begins.
func (s *Server) Reload(next Settings) {
	names := map[pki.Pin]string{}
	for _, m := range next.Roster {
		names[m.Pin] = m.Name
	}
	s.settings.Store(&settings{next, names})
	clock.Wake(s.wake)
}

// SetHeadroom takes each member's class of port load, up to circuit.MaxHeadroom
// for an idle port. Members select again if a class has changed, or if always is set.
func (s *Server) SetHeadroom(classes map[string]uint8, always bool) {
	if old := s.headroom.Swap(&classes); always || !maps.Equal(*old, classes) {
		s.reselect.Store(true)
		clock.Wake(s.wake)
	}
}

// Serve runs until ctx ends, and closes the listener.
func (s *Server) Serve(ctx context.Context, l net.Listener) {
	s.tasks.Go(func() { s.accept(ctx, l) })
	pulse := service.Watch(ctx, "rounds")
	problem := logonce.Problem{Log: s.log}
	for ctx.Err() == nil {
		pulse.Beat()
		conn, err := s.meetPeer(ctx)
		if conn != nil {
			err = s.runEpoch(ctx, conn, pulse, func() { problem = logonce.Problem{Log: s.log} })
			if errors.Is(err, errRenew) {
				s.log.Info("the roster or the other server has changed, so the pair starts afresh")
				continue
			}
			err = fmt.Errorf("lost the other server (%s); members keep their routes while the pair forms again", logonce.Cause(err))
		}
		if err != nil && ctx.Err() == nil {
			problem.Report(err)
			clock.Sleep(ctx, redialEvery)
		}
	}
	_ = l.Close()
	s.tasks.Wait()
	if len(s.peers) > 0 {
		_ = (<-s.peers).Close()
	}
}

// meetPeer returns within a few seconds, perhaps with neither a connection nor an error.
func (s *Server) meetPeer(ctx context.Context) (net.Conn, error) {
	set := s.settings.Load()
	ctx, cancel := context.WithTimeout(ctx, 4*time.Second)
	defer cancel()
	if set.First {
		select {
		case conn := <-s.peers:
			return conn, nil
		case <-ctx.Done():
			return nil, nil
		}
	}
	conn, err := link.Dial(ctx, set.PeerAddress, set.Identity.Mutual(pki.Only(set.PeerPin)))
	if err != nil {
		return nil, fmt.Errorf("no connection to server 1 at %s (%s); check that it runs, and peer.address", set.PeerAddress, logonce.Cause(err))
	}
	return conn, nil
}

package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// maxHandshakes is for each source address, so that nobody can use up another's.
const maxHandshakes = 128

// A door counts unfinished handshakes.
type door struct {
	mu      sync.Mutex
	pending map[string]int
	// complaints keeps strangers from filling the log.
	complaints rate.Sometimes
}

func (d *door) add(host string, n int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pending[host] += n; d.pending[host] == 0 {
		delete(d.pending, host)
	}
	return d.pending[host]
}

func (s *Server) accept(ctx context.Context, l net.Listener) {
	d := &door{pending: map[string]int{}, complaints: rate.Sometimes{First: 3, Interval: time.Minute}}
	for {
		raw, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			d.complaints.Do(func() { s.log.Warn("cannot accept a connection", "error", err.Error()) })
			time.Sleep(redialEvery)
			continue
		}
		s.tasks.Go(func() {
			host, _, _ := net.SplitHostPort(raw.RemoteAddr().String())
			err := errors.New("too many unfinished handshakes from this address")
			if d.add(host, 1) <= maxHandshakes {
				err = s.greet(ctx, raw)
			}
			if d.add(host, -1); err != nil {
				_ = raw.Close()
				s.counts.refused.Add(1)
				d.complaints.Do(func() { s.log.Warn("refused a connection", "from", host, "error", logonce.Cause(err)) })
			}
		})
	}
}

// greet learns who has connected, and hands the connection on.
func (s *Server) greet(ctx context.Context, raw net.Conn) error {
	set := s.settings.Load()
	conn := tls.Server(link.Cork(raw), set.Identity.Mutual(func(c *x509.Certificate) error {
		if pin := pki.PinOf(c); set.names[pin] == "" && (!set.First || pin != set.PeerPin) {
			return fmt.Errorf("no member has the pin %s; add it if it is one", pin)
		}
		return nil
	}))
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	if err := conn.Handshake(); err != nil {
		return err
	}
	pin := pki.PinOf(conn.ConnectionState().PeerCertificates[0])
	if pin == set.PeerPin {
		_ = conn.SetDeadline(time.Time{})
		select {
		case s.peers <- conn:
			clock.Wake(s.wake)
			return nil
		default:
			return errors.New("server 2 is already connecting")
		}
	}
	hello, err := wire.Read(conn, 1024)
	if err != nil {
		return err
	}
	session, err := wire.ParseHello(hello)
	farewell := wire.Farewell{Reason: "it is waiting for the other server"}
	if err != nil {
		farewell = wire.Farewell{Fault: true, Reason: err.Error()}
	} else if e := s.epoch.Load(); e != nil {
		if slot, ok := e.slots[pin]; !ok {
			farewell.Reason = "the two servers' entries for this member differ; tell their operators"
		} else if e.admit(slot, conn, session) {
			return nil
		}
	}
	_, _ = conn.Write(farewell.Frame().Append(nil))
	_ = raw.Close()
	return err
}

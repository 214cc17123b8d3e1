package client

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const dialTimeout = 10 * time.Second

// A Pair is a member's connections to the two servers, which carry matching frames.
type Pair struct {
	conns  [2]net.Conn
	frames [2]chan wire.Frame
	ctx    context.Context
	fail   context.CancelCauseFunc
	tasks  sync.WaitGroup

	writing sync.Mutex
}

// Dial connects to both servers and says hello. The pair ends with ctx.
func Dial(ctx context.Context, id *pki.Identity, servers [2]Server) (*Pair, error) {
	p := new(Pair)
	p.ctx, p.fail = context.WithCancelCause(ctx)
	dialing, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	for i, s := range servers {
		conn, err := link.Dial(dialing, s.Address, id.Mutual(pki.Only(s.Pin)))
		if err != nil {
			p.Close()
			return nil, fmt.Errorf("server %d at %s: %s", i+1, s.Address, logonce.Cause(err))
		}
		p.conns[i], p.frames[i] = conn, make(chan wire.Frame, 1)
		p.tasks.Go(func() {
			<-p.ctx.Done()
			_ = conn.NetConn().Close()
		})
		p.tasks.Go(func() { p.fail(fmt.Errorf("server %d at %s: %w", i+1, s.Address, p.read(i))) })
	}
	var session wire.Session
	rand.Read(session[:])
	p.SendBoth(wire.HelloFrame(session))
	return p, nil
}

// Close hangs up.
func (p *Pair) Close() {
	p.fail(net.ErrClosed)
	p.tasks.Wait()
}

func (p *Pair) read(i int) error {
	for in := bufio.NewReader(p.conns[i]); ; {
		_ = p.conns[i].SetReadDeadline(time.Now().Add(wire.Silence))
		f, err := wire.Read(in, wire.MaxFromServer)
		switch {
		case err != nil:
			return errors.New(logonce.Cause(err))
		case f.Kind == wire.Bye:
			return wire.ParseFarewell(f)
		case f.Kind != wire.Keepalive:
			select {
			case p.frames[i] <- f:
			case <-p.ctx.Done():
				return p.ctx.Err()
			}
		}
	}
}

// Receive returns the next frame of each server. One server alone can change nothing.
func (p *Pair) Receive() (frames [2]wire.Frame, err error) {
	for i := range frames {
		select {
		case frames[i] = <-p.frames[i]:
		case <-p.ctx.Done():
			return frames, context.Cause(p.ctx)
		}
	}
	if frames[0].Kind != frames[1].Kind || len(frames[0].Shares) != len(frames[1].Shares) {
		return frames, errOutOfStep
	}
	return frames, nil
}

var errOutOfStep = errors.New("the two servers' messages do not match; check that they are one exchange's pair")

// Send writes a frame to each server. A failure shows in Receive.
func (p *Pair) Send(frames [2]wire.Frame) {
	p.writing.Lock()
	defer p.writing.Unlock()
	for i, f := range frames {
		_ = p.conns[i].SetWriteDeadline(time.Now().Add(wire.Silence))
		data := f.Append(make([]byte, 0, f.Size()))
		if err := link.Burst(p.conns[i], func() error { _, err := p.conns[i].Write(data); return err }); err != nil {
			clock.Sleep(p.ctx, time.Second) // time to read the server's own reason
			p.fail(fmt.Errorf("server %d: %s", i+1, logonce.Cause(err)))
			return
		}
	}
}

// SendBoth writes a frame that has no shares.
func (p *Pair) SendBoth(f wire.Frame) { p.Send([2]wire.Frame{f, f}) }

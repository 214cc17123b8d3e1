package recorder

import (
	"cmp"
	"context"
	"time"

	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/wire"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// A parcel is a frame that waits until the log is on disk.
type parcel struct {
	line  *line
	frame link.Frame
}

// send needs the lock. Nothing leaves in any other way, so whatever was logged before a
// frame survives a crash after it.
func (r *recorder) send(l *line, kind link.Kind, body []byte) {
	if l != nil {
		r.outgoing = append(r.outgoing, parcel{l, link.Frame{Kind: kind, Body: body}})
	}
}

// pump signs, syncs and sends, twenty times in a window. Gathering changes for that
// long is what saves signatures. It ends the daemon if the log cannot be written.
func (r *recorder) pump(ctx context.Context) error {
	pulse := service.Watch(ctx, "pump")
	for wait := time.Duration(0); clock.Pause(ctx, wait, r.kick); pulse.Beat() {
		parcels, next, err := r.step(time.Now())
		if err = cmp.Or(err, r.journal.Sync()); err != nil {
			return err
		}
		frames := map[*line][]link.Frame{}
		for _, p := range parcels {
			frames[p.line] = append(frames[p.line], p.frame)
		}
		for l, some := range frames {
			l.post(some)
		}
		wait = next
	}
	return nil
}

func (r *recorder) step(now time.Time) (parcels []parcel, wait time.Duration, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.assess(now)
	period := refreshPeriod(now)
	wait = r.config().window / 20
	for _, p := range r.peers {
		p.refresh = p.refresh || period > r.refreshed
		more, err := r.export(p, now)
		if err != nil {
			return nil, 0, err
		}
		if wait = min(wait, r.window(p)/20); r.compare(p, now) || more {
			wait = time.Millisecond // messages get the lock in between
		}
		r.beat(p, now)
		r.retransmit(p, now)
	}
	parcels, r.outgoing, r.refreshed = r.outgoing, nil, period
	return parcels, wait, nil
}

// A beat says that the batches before it are all that the sender's router had exported
// a quarter of a window before its time, or else why they are not.
type beat struct {
	time  time.Time
	blind string
}

const (
	beatsInWindow = 6
	maxBlind      = 1 << 10
)

func readBeat(body []byte) (beat, error) {
	r := wire.NewReader(body)
	b := beat{r.Time(), link.Printable(r.Blob(maxBlind))}
	return b, r.End()
}

func (r *recorder) beat(p *peer, now time.Time) {
	b := beat{now, cmp.Or(p.blind, p.backlog(now, r.window(p)))}
	if p.out != nil && (b.blind != p.sent.blind || now.Sub(p.sent.time) >= r.window(p)/beatsInWindow) {
		p.sent = b
		r.send(p.out, link.Beat, wire.AppendBlob(wire.AppendTime(nil, r.journal.Now(now)), b.blind[:min(len(b.blind), maxBlind)]))
	}
}

// retransmit hangs up on a neighbour that has acknowledged nothing for a third of
// ack_timeout. The next connection sends every unacknowledged batch again.
func (r *recorder) retransmit(p *peer, now time.Time) {
	// An honest neighbour acknowledges at its own pump's pace.
	patience := max(r.config().AckTimeout.Duration/3, r.window(p)/10)
	if waiting := p.account.Out.Recent; p.out != nil && len(waiting) > 0 && min(now.Sub(waiting[0].Time), now.Sub(p.out.progress)) > patience {
		p.out.conn.Close()
	}
}

package peering

import (
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// A Journal is the log's end on disk, as *journal.Journal is.
type Journal interface {
	Now(now time.Time) time.Time
	Append(kind journal.Kind, peer uint32, body []byte) journal.Record
	Chain() sign.Digest
	Cut(now time.Time, gap time.Duration) time.Time
	Rotate(cut time.Time) error
	Sync() error
}

// A Line is the connection of one stream. Neither method may wait.
type Line interface {
	Post([]link.Frame)
	Close()
}

// Totals count batches.
type Totals struct{ Sent, Received, Retransmitted uint64 }

// An outbox logs, and holds frames back until the log is on disk. Nothing leaves in any
// other way, so whatever was logged before a frame survives a crash after it.
type outbox struct {
	key     *sign.Key
	now     func() time.Time
	journal Journal
	state   *routelog.State
	waiting map[Line][]link.Frame
	frames  int
	totals  Totals
}

// record adds to the log and the state. The body must have been checked.
func (o *outbox) record(now time.Time, kind journal.Kind, peer uint32, body []byte) {
	o.journal.Now(now)
	_ = o.state.Apply(o.journal.Append(kind, peer, body)) // it fails only on a malformed body
}

func (o *outbox) send(l Line, kind link.Kind, body []byte) {
	if l != nil {
		o.waiting[l], o.frames = append(o.waiting[l], link.Frame{Kind: kind, Body: body}), o.frames+1
	}
}

// take empties the outbox. The journal must be synced before the frames are posted.
func (o *outbox) take() (frames map[Line][]link.Frame) {
	frames, o.waiting, o.frames = o.waiting, map[Line][]link.Frame{}, 0
	return frames
}

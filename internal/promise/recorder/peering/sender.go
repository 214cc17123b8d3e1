package peering

import (
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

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

// A sender is our stream to one neighbour: it numbers and signs batches, and sends
// them until they are acknowledged.
type sender struct {
	to     request.Peer
	box    *outbox
	signed *routelog.Stream

	// line is nil while the stream is down, and problem then says why.
	line    Line
	problem error
	// progress is when the line opened or last brought an acknowledgment.
	progress time.Time
	lastBeat beat
}

func (s *sender) send(kind link.Kind, body []byte) { s.box.send(s.line, kind, body) }

// sendTerms with an empty list says that we promise nothing.
func (s *sender) sendTerms(own promises) {
	var all []routelog.Tagged
	for _, e := range own {
		if t, err := e.TermsOf(s.to.ASN); err == nil { // it fails for one that takes no part
			all = append(all, routelog.Tagged{Kind: e.Scheme.Name, Data: t.Signed})
		}
	}
	s.send(link.Terms, routelog.EncodeTagged(all...))
}

func (s *sender) hasRoom() bool { return len(s.signed.Recent) < routelog.MaxUnacked }

func (s *sender) sign(seq uint64, messages []message.Message) error {
	b, err := message.Seal(s.box.key, message.Header{To: s.to.ASN, Point: s.to.Point, Seq: seq, Time: s.box.journal.Now(s.box.now())}, messages)
	if err != nil {
		return err
	}
	record := s.box.journal.Append(routelog.Sent, s.to.ASN, b.Marshal())
	s.box.state.ApplyBatch(record, b)
	s.send(link.Batch, record.Body)
	s.box.totals.Sent++
	return nil
}

// resume sends what the neighbour has not acknowledged, unless its last batch shows that
// one side has lost its log.
func (s *sender) resume(accepted uint64) bool {
	if acked := s.signed.Seq - uint64(len(s.signed.Recent)); s.signed.Seq == 0 || accepted < acked || accepted > s.signed.Seq {
		return false
	}
	for _, waiting := range s.signed.Recent {
		s.send(link.Batch, waiting.Data)
		s.box.totals.Retransmitted++
	}
	return true
}

// restart begins the stream anew, above every number that it can have had.
func (s *sender) restart(now time.Time, accepted uint64) error {
	return s.sign(max(accepted+1, s.signed.Seq+1, uint64(now.UnixMilli())), []message.Message{{Kind: message.Reset}})
}

// takeAck wants each for the oldest batch, so that what is unacknowledged has no holes.
func (s *sender) takeAck(now time.Time, ack message.Ack, body []byte) (fresh bool, err error) {
	i := slices.IndexFunc(s.signed.Recent, func(sent routelog.Receipt) bool { return sent.ID == ack.Batch && sent.Seq == ack.Seq })
	if i > 0 {
		return false, fmt.Errorf("it acknowledged batch %d before batch %d", ack.Seq, s.signed.Recent[0].Seq)
	} else if i == 0 {
		s.box.record(now, routelog.Acked, s.to.ASN, body)
		s.progress = now
	}
	return i == 0, nil
}

func (s *sender) beat(now time.Time, blind string, window time.Duration) {
	if s.line != nil && (blind != s.lastBeat.blind || now.Sub(s.lastBeat.time) >= window/beatsInWindow) {
		s.lastBeat = beat{now, blind}
		s.send(link.Beat, wire.AppendBlob(wire.AppendTime(nil, s.box.journal.Now(now)), blind[:min(len(blind), maxBlind)]))
	}
}

// retransmit hangs up on a neighbour that has acknowledged nothing for too long. The next
// connection sends every unacknowledged batch again.
func (s *sender) retransmit(now time.Time, patience time.Duration) {
	if waiting := s.signed.Recent; s.line != nil && len(waiting) > 0 && min(now.Sub(waiting[0].Time), now.Sub(s.progress)) > patience {
		s.line.Close()
	}
}

package message

import (
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const ackDomain = "ack"

// An Ack says that From holds a batch from To, and applies it from Time on.
type Ack struct {
	From, To uint32
	Seq      uint64
	Time     time.Time
	Batch    sign.Digest
}

// Acknowledge signs an Ack. The batch must have passed Stream.Accept at that time,
// and must count in every commitment from one window later on.
func (b *Batch) Acknowledge(key *sign.Key, at time.Time) sign.Signed {
	id := b.ID()
	return key.Sign(ackDomain, append(wire.AppendTime(wire.AppendUint(wire.AppendUint(nil, b.From), b.Seq), at), id[:]...))
}

// OpenAck checks the signature. The caller compares From and Batch with what it sent.
func OpenAck(keys sign.Opener, s sign.Signed) (Ack, error) {
	from, body, err := keys.Open(ackDomain, s)
	r := wire.NewReader(body)
	a := Ack{from, r.Uint32(), r.Uint(1<<63 - 1), r.Time(), r.Hash()}
	if err == nil {
		err = r.End()
	}
	if err != nil {
		return Ack{}, fmt.Errorf("the acknowledgment is refused: %w", err)
	}
	return a, nil
}

// MaxSkew is how far a sender's clock may be ahead of its recipient's.
const MaxSkew = 10 * time.Second

// The errors of Accept.
var (
	ErrStream = errors.New("it belongs to another pair of networks, or another point")
	ErrReplay = errors.New("its number has been seen")
	ErrGap    = errors.New("a batch before it is missing")
	ErrFuture = errors.New("its time is in the future; check both clocks")
)

// A Stream is the receiving end of the batches from one network to another.
type Stream struct {
	From, To uint32
	Point    string
	// Seq is the number of the last batch accepted.
	Seq uint64
}

// Accept takes the next batch, or refuses it and stays as it was. A batch may be
// old, as after an outage. One that begins with a Reset may skip numbers.
func (s *Stream) Accept(b *Batch, now time.Time) (err error) {
	switch {
	case b.From != s.From || b.To != s.To || b.Point != s.Point:
		err = ErrStream
	case b.Seq <= s.Seq:
		err = ErrReplay
	case b.Seq > s.Seq+1 && b.Messages[0].Kind != Reset:
		err = ErrGap
	case b.Time.After(now.Add(MaxSkew)):
		err = ErrFuture
	default:
		s.Seq = b.Seq
		return nil
	}
	return fmt.Errorf("batch %d from AS%d is refused: %w", b.Seq, b.From, err)
}

package message

import (
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// The limits.
const (
	MaxMessages = 1024
	MaxBatch    = 1 << 20 // bytes
	MaxExcerpt  = 2*route.MaxSize + 1024
	MaxPoint    = 64
	maxHeader   = 256
)

const batchDomain = "batch"

// A Header says who sent a batch to whom, and when.
type Header struct {
	From, To uint32
	// Point names an interconnection point, or is empty.
	Point string
	// Seq counts a stream's batches from 1. It is 0 for re-announcements.
	Seq uint64
	// Time is the sender's, to the millisecond.
	Time time.Time
}

// A Batch is some messages under one signature, which covers the root of a salted
// Merkle tree, so that any one can be shown without the others. It must not be changed.
type Batch struct {
	Header
	Messages []Message

	signed sign.Signed
	seed   [16]byte
	tree   func() [][]sign.Digest
}

func (b *Batch) validate() error {
	if len(b.Messages) == 0 || len(b.Messages) > MaxMessages {
		return fmt.Errorf("it has %d messages, not 1 to %d", len(b.Messages), MaxMessages)
	}
	for _, m := range b.Messages {
		if err := m.validate(); err != nil {
			return err
		}
		if (m.Kind == Reannounce) != (b.Seq == 0) {
			return errors.New("re-announcements, and only they, go in a batch numbered 0")
		}
	}
	return nil
}

// Fit says how many of the first messages fit in one batch.
func Fit(messages []Message) int {
	size := 2 * maxHeader
	for i, m := range messages {
		if size += 32 + len(m.Route) + len(m.Received) + len(m.Origin); size > MaxBatch || i == MaxMessages {
			return i
		}
	}
	return len(messages)
}

// Seal signs messages, which must Fit, and keeps them. The header's From is the key's.
func Seal(key *sign.Key, h Header, messages []Message) (*Batch, error) {
	var seed [16]byte
	rand.Read(seed[:])
	return seal(key, h, messages, seed)
}

func seal(key *sign.Key, h Header, messages []Message, seed [16]byte) (*Batch, error) {
	b := &Batch{Header: h, Messages: messages, seed: seed}
	if err := b.validate(); err != nil {
		return nil, fmt.Errorf("sign a batch: %w", err)
	}
	if Fit(messages) < len(messages) {
		return nil, fmt.Errorf("sign a batch: it would be over the limit of %d bytes", MaxBatch)
	}
	b.tree = sync.OnceValue(b.levels)
	body := wire.AppendTime(wire.AppendUint(wire.AppendBlob(wire.AppendUint(nil, h.To), h.Point), h.Seq), h.Time)
	root := rootOf(b.tree())
	b.signed = key.Sign(batchDomain, append(wire.AppendUint(body, len(messages)), root[:]...))
	opened, err := openHeader(sign.Trusted{}, b.signed)
	if err != nil {
		return nil, fmt.Errorf("sign a batch: %w", err)
	}
	b.Header = opened.Header
	return b, nil
}

type signedHeader struct {
	Header
	count int
	root  sign.Digest
}

func openHeader(keys sign.Opener, s sign.Signed) (signedHeader, error) {
	from, body, err := keys.Open(batchDomain, s)
	if err != nil {
		return signedHeader{}, err
	}
	r := wire.NewReader(body)
	h := signedHeader{Header{from, r.Uint32(), r.Name(MaxPoint), r.Uint(1<<63 - 1), r.Time()}, r.Int(MaxMessages), r.Hash()}
	return h, r.End()
}

// ID is what an acknowledgment names.
func (b *Batch) ID() sign.Digest { return b.signed.Digest() }

// Marshal returns the batch for its recipient and for logs. Nobody else may see it.
func (b *Batch) Marshal() []byte {
	out := append(wire.AppendBlob(nil, b.signed), b.seed[:]...)
	var before Message
	for _, m := range b.Messages {
		out, before = m.append(out, before), m
	}
	return out
}

// Open reads and checks what Marshal wrote. The batch shares data. With
// sign.Trusted it checks only the form, and hashes nothing until an Excerpt is wanted.
func Open(keys sign.Opener, data []byte) (*Batch, error) {
	b, err := open(keys, data)
	if err != nil {
		return nil, fmt.Errorf("the batch of messages is refused: %w", err)
	}
	return b, nil
}

func open(keys sign.Opener, data []byte) (*Batch, error) {
	if len(data) > MaxBatch {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(data), MaxBatch)
	}
	r := wire.NewReader(data)
	b := &Batch{signed: r.Blob(maxHeader), seed: [16]byte(r.Bytes(16))}
	if r.Err() != nil {
		return nil, r.Err()
	}
	h, err := openHeader(keys, b.signed)
	if err != nil {
		return nil, err
	}
	b.Header, b.Messages, b.tree = h.Header, make([]Message, h.count), sync.OnceValue(b.levels)
	var before Message
	for i := 0; i < h.count && r.Err() == nil; i++ {
		b.Messages[i] = readMessage(r, before)
		before = b.Messages[i]
	}
	if err := r.End(); err != nil {
		return nil, err
	}
	if err := b.validate(); err != nil {
		return nil, err
	}
	if _, trusted := keys.(sign.Trusted); !trusted && rootOf(b.tree()) != h.root {
		return nil, errors.New("its messages are not the ones that were signed")
	}
	return b, nil
}

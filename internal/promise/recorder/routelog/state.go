// Package routelog is the state that a recorder's log stands for. The daemon and a
// replay both get it by applying records, so the two cannot differ.
package routelog

import (
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// The kinds of record.
const (
	Sent       journal.Kind = 1 + iota // a batch
	Received                           // a batch, acknowledged at the record's time
	Acked                              // the neighbour's acknowledgment
	Policies                           // Tagged texts of our promises
	Committed                          // a Commit of ours
	Terms                              // the neighbour's Tagged terms
	Commitment                         // one Tagged commitment of the neighbour's
	Head                               // the signed head of our log, or with a peer of its log
)

const (
	// MaxUnacked is how many batches may wait for their acknowledgment.
	MaxUnacked = 64
	// keptTerms covers the commitments that may be in a window when terms change.
	keptTerms = 4
)

// A Stream is one direction of a session.
type Stream struct {
	Table
	// Seq is the number of the last batch.
	Seq uint64
	// Recent are the batches that may be sent again: our own until they are
	// acknowledged, and the neighbour's last MaxUnacked.
	Recent []Receipt
}

// A Receipt is a batch in the log. Data is kept only of our own.
type Receipt struct {
	Seq  uint64
	ID   sign.Digest
	Time time.Time
	Data []byte
}

// A Session is all that is recorded of one neighbour.
type Session struct {
	In, Out Stream
	// Terms are the bodies of its last few Terms records, newest first.
	Terms [][]byte
	// Head is the last head of its log.
	Head sign.Signed
}

// A State is the whole state. It is not safe for concurrent use.
type State struct {
	Own      uint32
	Sessions map[uint32]*Session
	// Policies is the body of the last such record.
	Policies []byte
	// Only, if set, is the one neighbour whose records are applied.
	Only uint32
	// History is the time from which changes are remembered.
	History time.Time
}

// New returns the state of an empty log.
func New(own uint32) *State { return &State{Own: own, Sessions: map[uint32]*Session{}} }

// Session returns a neighbour's, which may be new.
func (b *State) Session(asn uint32) *Session {
	if b.Sessions[asn] == nil {
		b.Sessions[asn] = &Session{In: Stream{Table: newTable(false)}, Out: Stream{Table: newTable(true)}}
	}
	return b.Sessions[asn]
}

// Apply takes the next record.
func (b *State) Apply(r journal.Record) error {
	if r.Peer != 0 && b.Only != 0 && r.Peer != b.Only {
		return nil
	}
	switch r.Kind {
	case Sent, Received:
		batch, err := message.Open(sign.Trusted{}, r.Body)
		if err != nil {
			return err
		}
		b.ApplyBatch(r, batch)
	case Acked:
		ack, err := message.OpenAck(sign.Trusted{}, r.Body)
		if err != nil {
			return err
		}
		out := &b.Session(r.Peer).Out
		out.Recent = slices.DeleteFunc(slices.Clone(out.Recent), func(sent Receipt) bool { return sent.Seq == ack.Seq })
	case Policies:
		b.Policies = slices.Clone(r.Body)
	case Terms:
		a := b.Session(r.Peer)
		a.Terms = append([][]byte{slices.Clone(r.Body)}, a.Terms[:min(len(a.Terms), keptTerms-1)]...)
	case Head:
		if r.Peer != 0 {
			b.Session(r.Peer).Head = slices.Clone(r.Body)
		}
	case Committed, Commitment:
	default:
		return fmt.Errorf("it has a record of kind %d, from a newer routeproof; upgrade", r.Kind)
	}
	return nil
}

// ApplyBatch is Apply for a record whose batch is at hand.
func (b *State) ApplyBatch(r journal.Record, batch *message.Batch) {
	s, receipt := &b.Session(r.Peer).In, Receipt{batch.Seq, batch.ID(), r.Time, nil}
	if r.Kind == Sent {
		s, receipt.Data = &b.Session(r.Peer).Out, r.Body
	}
	if batch.Messages[0].Kind == message.Reset {
		s.Recent = nil
	}
	s.Seq, s.Recent = batch.Seq, append(s.Recent[max(0, len(s.Recent)+1-MaxUnacked):], receipt)
	at, remember := r.Time.UnixMilli(), !r.Time.Before(b.History)
	var last message.Message
	var held Entry
	for _, m := range batch.Messages {
		switch m.Kind {
		case message.Reset:
			for _, p := range slices.Collect(s.Prefixes) {
				s.set(p, Entry{}, at, remember)
			}
		case message.Announce:
			if m.Route != last.Route || m.Received != last.Received || held.Route == route.Null {
				last, held = m, Entry{m.Route, m.Source(batch.From), at}
			}
			s.set(m.Prefix, held, at, remember)
		default:
			s.set(m.Prefix, Entry{}, at, remember)
		}
	}
}

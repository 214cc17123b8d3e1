package peering

import (
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// hurry is how many frames may wait before a Step is asked for.
const hurry = routelog.MaxUnacked / 4

// Resume takes the line of our stream to a neighbour, which has accepted batches up to a number.
func (x *Exchange) Resume(now time.Time, s *Session, l Line, accepted uint64) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer clock.Wake(x.Wake)
	out := &s.out
	out.line, out.problem, out.progress, out.lastBeat = l, nil, now, beat{}
	if out.sendTerms(x.own); out.resume(accepted) {
		return nil
	}
	if accepted > 0 || out.signed.Len() > 0 {
		x.logger.Warn("one side has lost part of its log, so all routes are signed again", "neighbor", s.ASN, "sent", out.signed.Seq, "accepted", accepted)
	}
	s.exporter.resign = true
	return out.restart(now, accepted)
}

// TakeAck takes a frame that has come back on that line.
func (x *Exchange) TakeAck(now time.Time, s *Session, f link.Frame) error {
	ack, err := message.OpenAck(x.keys(), f.Body)
	if err != nil {
		return err
	} else if f.Kind != link.Ack || ack.From != s.ASN || ack.To != x.box.key.ASN {
		return errors.New("it sent something other than its acknowledgment")
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	fresh, err := s.out.takeAck(now, ack, f.Body)
	if fresh && len(s.exporter.unsigned) > signStep {
		clock.Wake(x.Wake)
	}
	return err
}

// Unreachable says why our stream to a neighbour has ended, or could not begin.
func (x *Exchange) Unreachable(now time.Time, s *Session, problem error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	s.out.line, s.out.problem, s.doubted = nil, problem, now
}

// Accept takes the line of a neighbour's stream, in place of any earlier one.
func (x *Exchange) Accept(now time.Time, s *Session, l Line) {
	x.mu.Lock()
	defer x.mu.Unlock()
	s.in.greet(l)
	s.doubted = now
	clock.Wake(x.Wake)
}

// Ended says that a line which was accepted has ended.
func (x *Exchange) Ended(now time.Time, s *Session, l Line) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if s.in.line == l {
		s.in.line, s.doubted = nil, now
	}
}

// News is what a frame has brought for the checker: terms, a commitment of some kind, or neither.
type News struct {
	Terms      bool
	Kind       string
	Commitment *vpref.Commitment
}

// Take takes a frame from a line that was accepted. An error must end the line.
func (x *Exchange) Take(s *Session, l Line, f link.Frame) (News, error) {
	apply, err := x.check(s, f)
	if err != nil {
		return News{}, err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if s.in.line != l || x.sessions[s.ASN] != s {
		return News{}, errors.New("another stream has taken this one's place")
	}
	if x.box.frames >= hurry {
		clock.Wake(x.Wake)
	}
	return apply(x.box.now())
}

// check does the slow work, without the lock. apply needs it.
func (x *Exchange) check(s *Session, f link.Frame) (apply func(now time.Time) (News, error), err error) {
	switch f.Kind {
	case link.Batch:
		b, err := message.Open(x.keys(), f.Body)
		return func(now time.Time) (News, error) {
			fresh, err := s.in.takeBatch(now, b, f.Body)
			for i := 0; fresh && i < len(b.Messages); i++ {
				x.inputChanged(now, s, b.Messages[i].Prefix)
			}
			return News{}, err
		}, err
	case link.Beat:
		b, err := readBeat(f.Body)
		return func(now time.Time) (News, error) {
			if s.in.takeBeat(now, b); b.blind != "" {
				s.doubted = now
			}
			return News{}, nil
		}, err
	case link.Terms:
		terms, err := s.in.openTerms(x.keys(), f.Body)
		return func(now time.Time) (News, error) {
			s.in.takeTerms(now, terms, f.Body, x.logger)
			return News{Terms: true}, nil
		}, err
	case link.Commitment:
		kind, c, err := readCommitment(x.keys(), f.Body)
		return func(now time.Time) (News, error) { return s.in.takeCommitment(now, kind, c, f.Body) }, err
	case link.Head:
		at, _, err := routelog.OpenHead(x.keys(), s.ASN, f.Body)
		return func(now time.Time) (News, error) { s.in.takeHead(now, at, f.Body); return News{}, nil }, err
	default:
		return nil, fmt.Errorf("a frame of kind %d has no place in a stream", f.Kind)
	}
}

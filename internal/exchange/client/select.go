package client

import (
	"encoding/binary"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

const (
	// Queries leave on a grid of time. That batches them, and blurs how long we spent opening routes.
	queryGrid = 10 * time.Millisecond
	// queryWindow is the most frames of queries that await an answer.
	queryWindow = 4
)

// A question is a query that has been sent.
type question struct {
	tag    wire.Tag
	serial uint64
}

func (c *Client) sendQueries(s *session) {
	for {
		select {
		case <-s.unasked.filled:
		case <-s.ctx.Done():
			return
		}
		clock.Sleep(s.ctx, time.Until(time.Now().Truncate(queryGrid).Add(queryGrid)))
		for frames, ok := c.nextQueries(s); ok; frames, ok = c.nextQueries(s) {
			s.Send(frames)
		}
	}
}

// nextQueries is the local ranking, between the two circuits.
func (c *Client) nextQueries(s *session) (frames [2]wire.Frame, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session != s || len(s.unanswered) >= queryWindow {
		return frames, false
	}
	var order byte
	if c.settings.Policy.Rank.Order == policy.PortFirst {
		order = byte(circuit.PortFirst)
	}
	f := wire.Frame{Kind: wire.Queries}
	var questions []question
	for s.unasked.len() > 0 && len(f.Shares) <= wire.MaxQueried-circuit.MaxCandidates {
		tag := s.unasked.pop(1)[0]
		g := s.groups[tag]
		if g == nil || !c.askable(g) {
			continue
		}
		q := wire.Query{Tag: tag, Slots: g.slots, Ranks: c.ranks(s, g)}
		for i, rank := range q.Ranks {
			if rank > 0 {
				q.Ranks[i] |= byte(circuit.Wanted) | order
			}
		}
		q.Add(&f)
		questions = append(questions, question{tag, g.serial})
	}
	if len(questions) == 0 {
		return frames, false
	}
	s.unanswered = append(s.unanswered, questions)
	for i, share := range split(f.Shares) {
		frames[i] = wire.Frame{Kind: f.Kind, Public: f.Public, Shares: share}
	}
	return frames, true
}

func (c *Client) receiveChoices(s *session, choices []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(s.unanswered) == 0 || len(choices) != 2*len(s.unanswered[0]) {
		return errOutOfStep
	}
	for i, q := range s.unanswered[0] {
		g := s.groups[q.tag]
		if g == nil || g.serial != q.serial {
			continue
		}
		var answer *announcer
		if choice := circuit.Choice(binary.BigEndian.Uint16(choices[2*i:])); choice != 0 {
			position := int(choice ^ circuit.Found)
			if position >= len(g.slots) {
				return errOutOfStep
			}
			answer = s.announcers[g.slots[position]]
		}
		g.answered, g.answer = true, answer
		c.stats.Selections++
		if e := c.entries[g.prefix]; e != nil && e.chosen != answer {
			c.reconsider(g.prefix, e)
		}
	}
	s.unanswered = s.unanswered[1:]
	clock.Wake(s.unasked.filled)
	return nil
}

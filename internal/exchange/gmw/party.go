// Package gmw is the protocol of Goldreich, Micali and Wigderson (STOC 1987) for
// two honest-but-curious parties, with Beaver's triples (CRYPTO 1991) made by
// oblivious transfer. A value is the XOR of the two parties' shares. Both
// parties must make the same calls, with the same sizes, in the same order.
package gmw

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"
)

// A Channel carries messages to and from the other party. A message received holds until the next.
type Channel interface {
	Send(message []byte) error
	Receive() ([]byte, error)
}

// swap is an exchange of equal lengths.
func swap(c Channel, ours []byte) ([]byte, error) {
	if err := c.Send(ours); err != nil {
		return nil, err
	}
	return receive(c, len(ours))
}

func receive(c Channel, size int) ([]byte, error) {
	theirs, err := c.Receive()
	if err == nil && len(theirs) != size {
		return nil, fmt.Errorf("the other server is out of step: it sent %d bytes for %d", len(theirs), size)
	}
	return theirs, err
}

// Channels are independent conversations with the other party.
type Channels struct{ Online, Narrow, Wide Channel }

// A Party is one side of one connection. Its triples come from base transfers
// that it ran itself and are never stored, so none outlives the connection.
// One goroutine may evaluate while another runs Precompute.
type Party struct {
	first   bool
	session []byte
	online  Channel
	narrow  *pool[narrow]
	wide    *pool[wide]

	message []byte
	arena   []uint64
}

// New runs the base transfers. Exactly one party is first. It will hold about
// reserve triples of each kind ready.
func New(c Channels, first bool, reserve int) (*Party, error) {
	s, err := transferSeeds(c.Narrow, first)
	if err != nil {
		return nil, err
	}
	return &Party{
		first: first, session: s.session[:], online: c.Online,
		narrow: newPool(newExtender(c.Narrow, s, first, 0), reserve, (*narrow).fill),
		wide:   newPool(newExtender(c.Wide, s, first, 1), reserve, (*wide).fill),
	}, nil
}

// First reports which party this is.
func (p *Party) First() bool { return p.first }

// Session is random, new on each connection, and known to the two parties alone if their channels are private.
func (p *Party) Session() []byte { return p.session }

// Precompute keeps the reserve full, until a channel fails or ctx ends. To stop
// it, end both.
func (p *Party) Precompute(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return p.narrow.run(ctx) })
	group.Go(func() error { return p.wide.run(ctx) })
	return group.Wait()
}

// A Cost is a number of triples, in words of 64.
type Cost struct{ Narrow, Wide int }

// Stock makes just the triples of one evaluation, in place of Precompute, so
// that set-up can be timed by itself. They must fit in the reserve.
func (p *Party) Stock(ctx context.Context, c Cost) error {
	if err := p.narrow.produce(ctx, c.Narrow); err != nil {
		return err
	}
	return p.wide.produce(ctx, c.Wide)
}

// Triples counts those made so far, and those of them in reserve. It is safe for concurrent use.
func (p *Party) Triples() (made, ready uint64) {
	used := p.narrow.used.Load() + p.wide.used.Load()
	made = p.narrow.made.Load() + p.wide.made.Load()
	return 64 * made, 64 * (made - used)
}

// Words is how many words hold so many lanes.
func Words(lanes int) int { return (lanes + 63) / 64 }

// buffer returns the party's outgoing message, with n bytes of any content.
func (p *Party) buffer(n int) []byte {
	if cap(p.message) < n {
		p.message = make([]byte, n, 2*n)
	}
	return p.message[:n]
}

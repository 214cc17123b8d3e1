package vpref

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
)

// This file has what other kinds of promise share with SPIDeR's.

// SignCommitment signs the root that build returns. build is given everything else
// that is signed, as the context of its randomness.
func SignCommitment(key *sign.Key, point string, at time.Time, policy sign.Digest, build func(context []byte) (mtt.Label, error)) (c *Commitment, err error) {
	c = &Commitment{Elector: key.ASN, Point: point, Time: at.UTC().Truncate(time.Millisecond), Policy: policy}
	if c.Root, err = build(c.context()); err != nil {
		return nil, err
	}
	c.Signed = key.Sign(commitmentDomain, append(c.context(), c.Root[:]...))
	return c, nil
}

// When words the commitment's time.
func (c *Commitment) When() string { return stamp(c.Time) }

// A Footing is grounds that have been checked.
type Footing struct {
	// Import and Export are nil where the grounds have none.
	Import, Export *message.Quote
	challenge      *Challenge
}

// Open checks that grounds are about a neighbour's prefix, and bound the elector at
// the time of a commitment.
func (g Grounds) Open(keys sign.Opener, f classes.Frame, neighbour uint32, c *Commitment, p netip.Prefix) (*Footing, error) {
	ch := &Challenge{Terms: &classes.Terms{Frame: f, Neighbour: neighbour}, Commitment: c, Prefix: p}
	if g.Import != nil || g.Ack != nil {
		if err := ch.openImport(keys, g); err != nil {
			return nil, fmt.Errorf("its evidence of import: %w", err)
		}
	}
	if g.Export != nil {
		if err := ch.openExport(keys, g); err != nil {
			return nil, fmt.Errorf("its evidence of export: %w", err)
		}
	}
	return &Footing{ch.Import, ch.Export, ch}, nil
}

// Newer keeps only the messages that replace grounds which are stale or missing.
func (f *Footing) Newer(l Latest) Latest {
	if f.Import != nil && !supersedes(l.Import, f.Import) {
		l.Import = nil
	}
	if f.Export != nil && !supersedes(l.Export, f.Export) {
		l.Export = nil
	}
	return l
}

// Replaced checks the messages of an answer, each of which sets its half of the
// grounds aside. An error is never held against the elector.
func (f *Footing) Replaced(keys sign.Opener, l Latest) (err error) {
	ch, t := f.challenge, f.challenge.Terms
	if l.Import != nil {
		err = ch.replaces(keys, l.Import, f.Import, t.Neighbour, t.Elector)
	}
	if l.Export != nil {
		err = errors.Join(err, ch.replaces(keys, l.Export, f.Export, t.Elector, t.Neighbour))
	}
	return err
}

// Parts reads signed parts, each after its length in 4 bytes, as a proof has them
// after its first line.
type Parts struct{ reader partReader }

// ReadParts checks the first line, which says what the stream is.
func ReadParts(in io.Reader, magic string) (*Parts, error) {
	p := &Parts{partReader{in: in}}
	got, err := p.reader.read(len(magic))
	if string(got) != magic[:len(got)] {
		err = fmt.Errorf("it does not begin with %q", magic)
	}
	return p, err
}

// Next reads a part of up to MaxPart bytes.
func (p *Parts) Next() (sign.Signed, error) { return p.reader.next() }

// Offset is how many bytes have been read.
func (p *Parts) Offset() int64 { return p.reader.offset }

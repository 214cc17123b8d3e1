// Package vpref is SPIDeR's protocol. An elector commits to one bit for each
// prefix and class, which says whether it has such a route. A producer checks that
// its own routes' bits are 1. A consumer checks that the bits of every class above
// what it got are 0. If the promise is broken, one of them finds out.
package vpref

import (
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	commitmentDomain = "commitment"
	// MaxCommitment is the limit on a signed commitment, in bytes.
	MaxCommitment = 256
)

// A Commitment is an elector's signed root for one moment. An elector must never
// sign two for one Point and Time: together they are evidence against it.
type Commitment struct {
	Elector uint32
	Point   string
	// Time is to the millisecond.
	Time   time.Time
	Policy sign.Digest
	Root   mtt.Label
	Signed sign.Signed
}

// context is everything that is signed but the root.
func (c *Commitment) context() []byte {
	return append(wire.AppendTime(wire.AppendBlob(nil, c.Point), c.Time), c.Policy[:]...)
}

// OpenCommitment checks a commitment's signature.
func OpenCommitment(keys sign.Opener, s sign.Signed) (*Commitment, error) {
	elector, body, err := keys.Open(commitmentDomain, s)
	r := wire.NewReader(body)
	c := &Commitment{elector, r.Name(message.MaxPoint), r.Time(), r.Hash(), r.Hash(), s}
	if err == nil {
		err = r.End()
	}
	if err != nil {
		return nil, fmt.Errorf("the commitment is refused: %w", err)
	}
	return c, nil
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05.999 UTC") }

// under reports a commitment that the terms do not govern.
func (c *Commitment) under(t *classes.Terms) error {
	if c.Elector != t.Elector || c.Point != t.Point || c.Policy != t.Policy {
		return fmt.Errorf("AS%d's commitment of %s was not made under these terms of AS%d; ask it for the terms that were in force", c.Elector, stamp(c.Time), t.Elector)
	}
	return nil
}

// Compare is what a neighbour does on VERIFY, in which another passes on the
// commitment that it got. If the two differ for one moment, it returns the
// INVALIDCOMMIT evidence, and otherwise nil. A commitment for a moment of which the
// neighbour has none is simply one more, and it should ask for its proof.
func Compare(mine, theirs *Commitment) *evidence.File {
	if mine.Elector != theirs.Elector || mine.Point != theirs.Point || !mine.Time.Equal(theirs.Time) || mine.Signed.Digest() == theirs.Signed.Digest() {
		return nil
	}
	return &evidence.File{Kind: string(Equivocation), Items: map[string][]byte{"first": mine.Signed, "second": theirs.Signed}}
}

func verifyEquivocation(keys sign.Opener, items map[string][]byte) (evidence.Verdict, error) {
	first, err := OpenCommitment(keys, items["first"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	second, err := OpenCommitment(keys, items["second"])
	if err != nil {
		return evidence.Verdict{}, err
	}
	if Compare(first, second) == nil {
		return evidence.Verdict{}, errors.New("the two commitments do not conflict")
	}
	return evidence.Verdict{Accused: first.Elector, Time: first.Time, Explanation: fmt.Sprintf(
		"AS%d signed two different commitments for %s (roots %x… and %x…), so its neighbours were not all shown the same routing state.",
		first.Elector, stamp(first.Time), first.Root[:6], second.Root[:6])}, nil
}

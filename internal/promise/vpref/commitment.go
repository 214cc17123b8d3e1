package vpref

import (
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/sign"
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

// Stamp words a time in a finding.
func Stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05.999 UTC") }

// When words the commitment's time.
func (c *Commitment) When() string { return Stamp(c.Time) }

// Compare is what a neighbour does on VERIFY, in which another passes on the
// commitment that it got. If the two differ for one moment, it returns a finding with
// the INVALIDCOMMIT evidence. A commitment for a moment of which the neighbour has
// none is simply one more, and it should ask for its proof.
func Compare(mine, theirs *Commitment) (f Finding, conflict bool) {
	if mine.Elector != theirs.Elector || mine.Point != theirs.Point || !mine.Time.Equal(theirs.Time) || mine.Signed.Digest() == theirs.Signed.Digest() {
		return f, false
	}
	return Finding{
		Kind: Equivocation, Evidence: &evidence.File{Kind: string(Equivocation), Items: map[string][]byte{"first": mine.Signed, "second": theirs.Signed}},
		Text: fmt.Sprintf("AS%d signed two different commitments for %s (roots %x… and %x…), so its neighbours were not all shown the same routing state.",
			mine.Elector, mine.When(), mine.Root[:6], theirs.Root[:6]),
	}, true
}

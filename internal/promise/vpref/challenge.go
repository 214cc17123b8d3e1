package vpref

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// maxAck is the limit on a signed acknowledgment, in bytes.
const maxAck = 256

// Grounds are the signed messages behind a challenge. A half is empty if there
// has been no message. Each must have been in force for a whole window before the commitment.
type Grounds struct {
	// Import is the neighbour's last message for the prefix, shown with
	// message.ShowTags, and Ack is the elector's acknowledgment of its batch.
	Import message.Excerpt
	Ack    sign.Signed
	// Export is the elector's last message for it, shown with message.ShowReceived.
	Export message.Excerpt
}

// A Challenge is PROOFCHALLENGE: a neighbour's signed demand for its proof of one
// prefix. Anybody may pass it to the elector and judge the answer, so a refusal
// has witnesses. Whoever does so sees the neighbour's terms.
type Challenge struct {
	Terms      *Terms
	Commitment *Commitment
	Prefix     netip.Prefix
	// Import and Export are the checked grounds, or nil.
	Import, Export *message.Quote
	Signed         sign.Signed
}

// NewChallenge signs a challenge. It fails on grounds that nobody would accept.
func NewChallenge(key *sign.Key, t *Terms, c *Commitment, p netip.Prefix, g Grounds) (*Challenge, error) {
	body := wire.AppendPrefix(nil, p)
	for _, field := range [][]byte{t.Signed, c.Signed, g.Import, g.Ack, g.Export} {
		body = wire.AppendBlob(body, field)
	}
	return t.Scheme.OpenChallenge(sign.Trusted{}, key.Sign(t.Scheme.ChallengeDomain, body))
}

// OpenChallenge checks a challenge and its grounds.
func (s *Scheme) OpenChallenge(keys sign.Opener, signed sign.Signed) (*Challenge, error) {
	ch, err := s.openChallenge(keys, signed)
	if err != nil {
		return nil, fmt.Errorf("the challenge is refused: %w", err)
	}
	return ch, nil
}

func (s *Scheme) openChallenge(keys sign.Opener, signed sign.Signed) (*Challenge, error) {
	signer, body, err := keys.Open(s.ChallengeDomain, signed)
	if err != nil {
		return nil, err
	}
	r := wire.NewReader(body)
	prefix, terms, commitment := r.Prefix(), r.Blob(MaxTerms), r.Blob(MaxCommitment)
	g := Grounds{r.Blob(message.MaxExcerpt), r.Blob(maxAck), r.Blob(message.MaxExcerpt)}
	if err := r.End(); err != nil {
		return nil, err
	}
	t, c, err := s.open(keys, terms, commitment)
	if err != nil {
		return nil, err
	}
	ch := &Challenge{Terms: t, Commitment: c, Prefix: prefix, Signed: signed}
	if signer != ch.Terms.Neighbour {
		return nil, fmt.Errorf("AS%d signed it, but the terms are AS%d's", signer, ch.Terms.Neighbour)
	}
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
	return ch, nil
}

// concerns reports whether a message sets the route to the prefix, in the stream
// from one network to another.
func (ch *Challenge) concerns(q *message.Quote, from, to uint32) bool {
	return q.From == from && q.To == to && q.Point == ch.Terms.Point &&
		(q.Kind == message.Reset || q.Kind != message.Reannounce && q.Prefix == ch.Prefix)
}

var (
	errGrounds = errors.New("the message is for another prefix or session, or hides its communities")
	errRecent  = errors.New("it is not a whole window older than the commitment, so the elector was free to ignore it")
)

func (ch *Challenge) openImport(keys sign.Opener, g Grounds) (err error) {
	if ch.Import, err = g.Import.Open(keys); err != nil {
		return err
	}
	ack, err := message.OpenAck(keys, g.Ack)
	switch t := ch.Terms; {
	case err != nil:
		return err
	case !ch.concerns(ch.Import, t.Neighbour, t.Elector) || ch.Import.Shown&message.ShowTags == 0:
		return errGrounds
	case ack.From != t.Elector || ack.Batch != ch.Import.Batch:
		return errors.New("the acknowledgment is not the elector's for that message")
	case !ack.Time.Before(ch.Commitment.Time.Add(-t.Window)):
		return errRecent
	}
	return nil
}

func (ch *Challenge) openExport(keys sign.Opener, g Grounds) (err error) {
	ch.Export, err = g.Export.Open(keys)
	switch t := ch.Terms; {
	case err != nil:
		return err
	case !ch.concerns(ch.Export, t.Elector, t.Neighbour) || ch.Export.Shown&message.ShowReceived == 0:
		return errGrounds
	case !ch.Export.Time.Before(ch.Commitment.Time.Add(-t.Window)):
		return errRecent
	}
	return nil
}

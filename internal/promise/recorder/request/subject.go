package request

import (
	"errors"
	"fmt"

	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Subject is a commitment and some prefixes. It is the body of most requests.
type Subject struct {
	// Kind names the scheme.
	Kind string
	*vpref.Commitment
	Within route.Range
}

// Encode returns the body.
func (s Subject) Encode() []byte {
	return wire.AppendPrefix(wire.AppendPrefix(routelog.Tagged{Kind: s.Kind, Data: s.Signed}.Append(nil), s.Within.From), s.Within.To)
}

// ReadSubject reads what Encode wrote, and checks the commitment.
func ReadSubject(keys sign.Opener, body []byte) (s Subject, err error) {
	in := wire.NewReader(body)
	tagged := routelog.ReadTagged(in)
	if s.Kind, s.Within = tagged.Kind, (route.Range{From: in.Prefix(), To: in.OptionalPrefix()}); in.End() != nil {
		return s, fmt.Errorf("the request is refused: %w", in.Err())
	} else if route.Compare(s.Within.From, s.Within.To) >= 0 {
		return s, errors.New("the request is for no prefix")
	}
	if _, err = tagged.Scheme(); err == nil {
		s.Commitment, err = vpref.OpenCommitment(keys, tagged.Data)
	}
	return s, err
}

// EncodeChallenge returns the body of a Challenge or a Relay request.
func EncodeChallenge(ch *vpref.Challenge) []byte {
	return routelog.Tagged{Kind: ch.Terms.Scheme.Name, Data: ch.Signed}.Append(nil)
}

// ReadChallenge reads and checks what EncodeChallenge wrote.
func ReadChallenge(keys sign.Opener, body []byte) (*vpref.Challenge, error) {
	in := wire.NewReader(body)
	tagged := routelog.ReadTagged(in)
	scheme, err := tagged.Scheme()
	if err = errors.Join(in.End(), err); err != nil {
		return nil, err
	}
	return scheme.OpenChallenge(keys, tagged.Data)
}

// Package request is how one recorder asks another for something, and how that one
// answers. The parts that do either see the network only through it.
package request

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Peer is an enrolled neighbour, and the interconnection point at which it is recorded.
type Peer struct {
	ASN   uint32
	Point string
}

// A Network is the recorders that this one can reach. It is safe for concurrent use.
type Network interface {
	Keys() sign.Ring
	// Ask opens a connection for one request. The caller closes it.
	Ask(ctx context.Context, asn uint32, f link.Frame) (Reply, error)
}

// A Reply is the frames that answer a request.
type Reply interface {
	Expect(kinds ...link.Kind) (link.Frame, error)
	Close()
}

// Call makes a request whose whole answer is an End frame.
func Call(ctx context.Context, n Network, asn uint32, kind link.Kind, body []byte) ([]byte, error) {
	reply, err := n.Ask(ctx, asn, link.Frame{Kind: kind, Body: body})
	if err != nil {
		return nil, err
	}
	defer reply.Close()
	f, err := reply.Expect(link.End)
	return f.Body, err
}

// A Reader reads the Data frames of a reply, up to an End frame.
type Reader struct {
	Reply Reply
	err   error
	rest  bytes.Reader
	ended bool
}

func (r *Reader) Read(p []byte) (int, error) {
	for r.rest.Len() == 0 && !r.ended && r.err == nil {
		var f link.Frame
		f, r.err = r.Reply.Expect(link.Data, link.End)
		if r.ended = f.Kind == link.End; !r.ended {
			r.rest.Reset(f.Body)
		}
	}
	if r.err != nil {
		return 0, r.err
	}
	return r.rest.Read(p)
}

// Close returns what ended the reply, if that was not an End frame.
func (r *Reader) Close() error {
	r.Reply.Close()
	return r.err
}

// An Incoming request is a neighbour's, with the way to answer it.
type Incoming struct {
	From    Peer
	Arrived time.Time
	Body    []byte
	Send    func(...link.Frame) error
}

// Write sends Data frames. End must follow the last.
func (in Incoming) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, 64<<10) {
		if err := in.Send(link.Frame{Kind: link.Data, Body: part}); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// End sends the last frame of the answer.
func (in Incoming) End(body []byte) error { return in.Send(link.Frame{Kind: link.End, Body: body}) }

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

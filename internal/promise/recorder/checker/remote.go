package checker

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A remote is the vpref.Link to the elector of one commitment.
type remote struct {
	network request.Network
	log     Log
	subject request.Subject
}

func (r remote) Proof(ctx context.Context, within route.Range) (io.ReadCloser, error) {
	r.subject.Within = within
	reply, err := r.network.Ask(ctx, r.subject.Elector, link.Frame{Kind: link.Prove, Body: r.subject.Encode()})
	return &request.Reader{Reply: reply}, err
}

func (r remote) Answer(ctx context.Context, asked uint32, ch *vpref.Challenge) (sign.Signed, error) {
	kind := link.Relay
	if asked == r.subject.Elector {
		kind = link.Challenge
	}
	return request.Call(ctx, r.network, asked, kind, request.EncodeChallenge(ch))
}

func (r remote) LastMessages(ctx context.Context, prefixes []netip.Prefix, until time.Time) (last map[netip.Prefix]*message.Last, err error) {
	err = r.log.Read(ctx, func(log routelog.Log) (err error) {
		last, err = log.LastMessages(r.subject.Elector, prefixes, until)
		return err
	})
	return last, err
}

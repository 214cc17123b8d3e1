package recorder

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/roster"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// maxRequests is how many of one neighbour's requests are served at a time.
const maxRequests = 8

// A peer is an enrolled neighbour. Its context ends with the enrolment.
type peer struct {
	*peering.Session
	card     roster.Card
	ctx      context.Context
	stop     context.CancelFunc
	redial   chan struct{}
	requests chan struct{}
}

// A network is the enrolled neighbours and their keys, reached over TLS. It is a request.Network.
type network struct {
	identity *link.Identity
	// streams counts the traffic of routes and commitments, and requests that of verifying.
	streams, requests link.Traffic
	ring              atomic.Pointer[sign.Ring]
	// peers is replaced and never changed.
	peers atomic.Pointer[map[uint32]*peer]
}

func (n *network) Keys() sign.Ring { return *n.ring.Load() }

func (n *network) peer(asn uint32) *peer { return (*n.peers.Load())[asn] }

func (n *network) sorted() []*peer {
	return slices.SortedFunc(maps.Values(*n.peers.Load()), func(a, b *peer) int { return cmp.Compare(a.ASN, b.ASN) })
}

func (n *network) Ask(ctx context.Context, asn uint32, f link.Frame) (request.Reply, error) {
	p := n.peer(asn)
	if p == nil {
		return nil, fmt.Errorf("AS%d is not enrolled", asn)
	}
	return n.dial(ctx, p, &n.requests, f)
}

// dial opens a connection with its first frame. The caller closes it.
func (n *network) dial(ctx context.Context, p *peer, traffic *link.Traffic, first link.Frame) (*link.Conn, error) {
	conn, err := n.identity.Dial(ctx, p.card.Address, traffic, func(c *x509.Certificate) error {
		if asn, err := link.Signer(n.Keys(), c); err != nil || asn != p.ASN {
			return fmt.Errorf("it does not hold the enrolled key of AS%d; correct the address, or enrol again", p.ASN)
		}
		return nil
	})
	if err != nil {
		return nil, err
	} else if err := conn.Send(first); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

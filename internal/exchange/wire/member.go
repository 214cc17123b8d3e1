package wire

import (
	"bytes"
	"fmt"
	"net/netip"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
)

// A Session is a random name that a member gives both servers, so that they pair the right connections.
type Session [16]byte

// HelloFrame is a member's first.
func HelloFrame(s Session) Frame { return Frame{Kind: Hello, Public: append([]byte{Version}, s[:]...)} }

// ReadVersion reads the other side's version, which must be ours.
func ReadVersion(c *message.Cursor) error {
	if v := c.U8(); v != Version {
		return fmt.Errorf("version %d of the protocol met version %d; upgrade the older routeproof", v, Version)
	}
	return nil
}

// ParseHello undoes HelloFrame.
func ParseHello(f Frame) (s Session, err error) {
	c := message.Cursor{Data: f.Public}
	if f.Kind != Hello {
		return s, malformed("the first frame is not a hello")
	}
	if err := ReadVersion(&c); err != nil {
		return s, err
	}
	s = Session(c.Bytes(len(s)))
	return s, c.Err("hello")
}

// An Update announces a sealed route, or without one withdraws the prefix. It
// names no announcer: that is always the member whose connection it came on.
type Update struct {
	Prefix netip.Prefix
	Sealed []byte
	Salt   Salt
	// Share is one server's share of the key and the export policy.
	Share circuit.Route
}

// Add appends the update to an Updates frame.
func (u Update) Add(f *Frame) {
	f.Public = appendSealed(AppendPrefix(f.Public, u.Prefix), u.Sealed)
	if len(u.Sealed) > 0 {
		f.Public = append(f.Public, u.Salt[:]...)
		f.Shares = append(append(f.Shares, u.Share.Key[:]...), u.Share.Policy...)
	}
}

func appendSealed(out, sealed []byte) []byte {
	return append(be.AppendUint16(out, uint16(len(sealed))), sealed...)
}

func readSealed(c *message.Cursor) []byte {
	n := c.Below(MaxSealed + 1)
	if n != 0 && n != sealedSize(n) {
		c.Fail()
	}
	return c.Bytes(n)
}

// ParseUpdates reads an Updates frame. The results share no memory with it.
func ParseUpdates(f Frame, members int) (updates []Update, err error) {
	public, shares := message.Cursor{Data: f.Public}, message.Cursor{Data: f.Shares}
	for public.More() && len(updates) < MaxUpdates {
		u := Update{Prefix: readPrefix(&public), Sealed: bytes.Clone(readSealed(&public))}
		if len(u.Sealed) > 0 {
			u.Salt = Salt(public.Bytes(len(u.Salt)))
			u.Share = circuit.Route{Key: gmw.Key(shares.Bytes(gmw.KeySize)), Policy: bytes.Clone(shares.Bytes(circuit.PolicySize(members)))}
		}
		updates = append(updates, u)
	}
	if err := public.Err("updates"); err != nil {
		return nil, err
	}
	return updates, shares.Err("the shares of updates")
}

// A Query asks for the best of some members' routes to a prefix.
type Query struct {
	Tag Tag
	// Slots are the announcers, in rising order.
	Slots []uint16
	// Ranks are one server's shares of the member's byte of each circuit.Candidate.
	Ranks []byte
}

// Add appends the query to a Queries frame.
func (q Query) Add(f *Frame) {
	f.Public = be.AppendUint16(append(f.Public, q.Tag[:]...), uint16(len(q.Slots)))
	for _, slot := range q.Slots {
		f.Public = be.AppendUint16(f.Public, slot)
	}
	f.Shares = append(f.Shares, q.Ranks...)
}

// ParseQueries reads a Queries frame.
func ParseQueries(f Frame, members int) (queries []Query, err error) {
	if len(f.Shares) > MaxQueried {
		return nil, malformed("more than %d candidates in one frame", MaxQueried)
	}
	public, shares := message.Cursor{Data: f.Public}, message.Cursor{Data: f.Shares}
	for public.More() && !shares.Failed() {
		q := Query{Tag: Tag(public.Bytes(len(Tag{})))}
		n := public.U16()
		if n < 2 || n > circuit.MaxCandidates {
			return nil, malformed("a query among %d routes", n)
		}
		q.Slots, q.Ranks = make([]uint16, n), shares.Bytes(n)
		for i := range q.Slots {
			if q.Slots[i] = uint16(public.Below(members)); i > 0 && q.Slots[i] <= q.Slots[i-1] {
				public.Fail()
			}
		}
		queries = append(queries, q)
	}
	if err := public.Err("queries"); err != nil {
		return nil, err
	}
	return queries, shares.Err("the shares of queries")
}

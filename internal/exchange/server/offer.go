package server

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// An offer is what one server could do in this round. It holds nothing secret.
type offer struct {
	flags  byte
	roster wire.Roster
	seats  map[int]seatOffer
}

// The flags of an offer.
const (
	offersReselect = 1 << iota
	offersRoster
)

type seatOffer struct {
	flags byte
	// tag is the session of a member that is joining, or the digest of its next request.
	tag [sha256.Size]byte
	// joiner does not travel.
	joiner *conn
}

// The flags of a seat's offer.
const (
	joining = 1 << iota
	leaving
	asking
	hungry // there is room for more of its dump
)

// dumpRoom is the backlog below which a dump goes on.
const dumpRoom = 64 << 10

// offer looks at what has arrived since the last round.
func (e *epoch) offer() offer {
	select {
	case <-e.server.wake:
	default:
	}
	o := offer{seats: map[int]seatOffer{}}
	if e.server.reselect.Swap(false) {
		o.flags |= offersReselect
		e.readHeadroom()
	}
	if set := e.server.settings.Load(); set != e.told && set.PeerPin == e.told.PeerPin {
		o.flags, o.roster, e.told = o.flags|offersRoster, set.Roster, set
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for slot, c := range e.waiting {
		switch {
		case c.ending.Load() != nil:
			delete(e.waiting, slot)
		case e.seats[slot].conn != nil:
			e.seats[slot].conn.close(replaced, replacedReason)
		default:
			s := seatOffer{flags: joining, joiner: c}
			copy(s.tag[:], c.session[:])
			o.seats[slot] = s
		}
	}
	for slot := range e.seats {
		if seat := &e.seats[slot]; seat.conn != nil {
			if s := seat.offer(); s.flags != 0 {
				o.seats[slot] = s
			}
		}
	}
	return o
}

func (s *seat) offer() (o seatOffer) {
	if s.conn.ending.Load() != nil {
		return seatOffer{flags: leaving}
	}
	if s.head == nil && len(s.conn.inbox) > 0 {
		s.head = <-s.conn.inbox
	}
	if s.head != nil {
		o.flags, o.tag = asking, s.head.digest
	}
	if s.dumping && s.conn.backlog.Load() < dumpRoom {
		o.flags |= hungry
	}
	return o
}

func (o offer) encode() []byte {
	out := []byte{o.flags}
	if o.flags&offersRoster != 0 {
		out = o.roster.Append(out)
	}
	for slot, s := range o.seats {
		out = append(append(binary.BigEndian.AppendUint16(out, uint16(slot)), s.flags), s.tag[:]...)
	}
	return out
}

func parseOffer(data []byte, members int) (offer, error) {
	c := message.Cursor{Data: data}
	o := offer{flags: byte(c.U8()), seats: map[int]seatOffer{}}
	if o.flags&offersRoster != 0 {
		o.roster = wire.ReadRoster(&c)
	}
	for c.More() {
		slot := c.U16()
		if o.seats[slot] = (seatOffer{flags: byte(c.U8()), tag: [sha256.Size]byte(c.Bytes(sha256.Size))}); slot >= members {
			c.Fail()
		}
	}
	return o, c.Err("an offer")
}

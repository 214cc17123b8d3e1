package wire

import (
	"strings"
	"unicode"

	"github.com/routeproof/routeproof/internal/bgp/message"
)

// WelcomeFrame tells a member its slot and the roster, which is already encoded.
func WelcomeFrame(slot int, roster []byte) Frame {
	return Frame{Kind: Welcome, Public: append(be.AppendUint16([]byte{Version}, uint16(slot)), roster...)}
}

// ParseWelcome undoes WelcomeFrame.
func ParseWelcome(f Frame) (slot int, r Roster, err error) {
	c := message.Cursor{Data: f.Public}
	if err := ReadVersion(&c); err != nil {
		return 0, nil, err
	}
	if slot, r = c.U16(), ReadRoster(&c); f.Kind != Welcome || slot >= len(r) {
		c.Fail()
	}
	return slot, r, c.Err("welcome")
}

// An EventKind is what a member did.
type EventKind uint8

// The kinds of event.
const (
	Announced EventKind = iota
	Withdrew
	// Settled means that the receiver has now been told of all the member's routes.
	Settled
	// Left takes all the member's routes away.
	Left
)

// An Event is an entry of an Events frame. Only the first server sends the public
// part. Both send a share of a key for each announcement.
type Event struct {
	Kind EventKind
	Slot int
	// Tag is zero for a route of the receiver's own AS, or it could learn the tag of any prefix by announcing it.
	Tag        Tag
	Commitment Commitment
	Sealed     []byte
}

// Append encodes the event.
func (e Event) Append(out []byte) []byte {
	out = be.AppendUint16(append(out, byte(e.Kind)), uint16(e.Slot))
	if e.Kind <= Withdrew {
		out = append(out, e.Tag[:]...)
	}
	if e.Kind == Announced {
		out = appendSealed(append(out, e.Commitment[:]...), e.Sealed)
	}
	return out
}

// ParseEvents reads the public part of an Events frame, and counts its announcements.
func ParseEvents(public []byte, members int) (events []Event, announced int, err error) {
	c := message.Cursor{Data: public}
	for c.More() {
		e := Event{Kind: EventKind(c.U8()), Slot: c.Below(members)}
		switch e.Kind {
		case Announced:
			e.Tag, e.Commitment, e.Sealed = Tag(c.Bytes(len(e.Tag))), Commitment(c.Bytes(len(e.Commitment))), readSealed(&c)
			announced++
		case Withdrew:
			e.Tag = Tag(c.Bytes(len(e.Tag)))
		case Settled, Left:
		default:
			c.Fail()
		}
		events = append(events, e)
	}
	return events, announced, c.Err("events")
}

// A Farewell says why a server hung up.
type Farewell struct {
	// Fault is set if the member would only be dropped again, and should wait before it returns.
	Fault  bool
	Reason string
}

func (f Farewell) Error() string { return f.Reason }

// Frame encodes the farewell.
func (f Farewell) Frame() Frame {
	fault := byte(0)
	if f.Fault {
		fault = 1
	}
	return Frame{Kind: Bye, Public: append([]byte{fault}, f.Reason...)}
}

// ParseFarewell reads a Bye frame, and keeps what is fit for a log.
func ParseFarewell(f Frame) Farewell {
	c := message.Cursor{Data: f.Public[:min(len(f.Public), 300)]}
	fault := c.U8() != 0
	return Farewell{fault, strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return -1
	}, string(c.Data))}
}

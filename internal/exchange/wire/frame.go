// Package wire is the format of what members and route servers send each other.
// docs/reference/sixpack-format.md specifies it.
package wire

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/message"
)

// Version begins each conversation.
const Version = 1

// The limits.
const (
	MaxMembers = 10_000
	// MaxUpdates is the most updates in one frame, and MaxQueried the most candidates.
	MaxUpdates = 256
	MaxQueried = 4096
	// MaxFromMember and MaxFromServer bound a frame, in bytes.
	MaxFromMember = 2 << 20
	MaxFromServer = 16 << 20

	// KeepaliveEvery is how often an idle connection carries a frame, and Silence how long one may not.
	KeepaliveEvery = 10 * time.Second
	Silence        = 60 * time.Second
)

// A Kind is what a frame holds.
type Kind uint8

// The kinds of frame.
const (
	Keepalive Kind = iota
	// From a member:
	Hello
	Updates
	Complete // it has now announced all that it held when it joined
	Queries
	// From a server:
	Welcome
	Events
	Choices
	Reselect // port load may have changed
	Bye
)

// A Frame is one message. A member sends each frame to both servers, with the
// same public part and different shares, and gets each from both.
type Frame struct {
	Kind           Kind
	Public, Shares []byte
}

const headerSize = 9

var be = binary.BigEndian

// Size is the frame's length on the wire.
func (f Frame) Size() int { return headerSize + len(f.Public) + len(f.Shares) }

// Append encodes the frame.
func (f Frame) Append(out []byte) []byte {
	return append(append(f.appendHeader(out), f.Public...), f.Shares...)
}

func (f Frame) appendHeader(out []byte) []byte {
	return be.AppendUint32(be.AppendUint32(append(out, byte(f.Kind)), uint32(len(f.Public))), uint32(len(f.Shares)))
}

// Write is Append without a copy of the whole frame.
func (f Frame) Write(w *bufio.Writer) error {
	_, _ = w.Write(f.appendHeader(w.AvailableBuffer())) // its errors are sticky
	_, _ = w.Write(f.Public)
	_, err := w.Write(f.Shares)
	return err
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", message.ErrMalformed, fmt.Sprintf(format, args...))
}

// Read returns the next frame, which may be up to limit bytes long.
func Read(r io.Reader, limit int) (Frame, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return Frame{}, err
	}
	public, shares := int64(be.Uint32(header[1:])), int64(be.Uint32(header[5:]))
	if public+shares > int64(limit) {
		return Frame{}, malformed("a frame of %d bytes, above the limit of %d", public+shares, limit)
	}
	body := make([]byte, public+shares)
	_, err := io.ReadFull(r, body)
	return Frame{Kind(header[0]), body[:public:public], body[public:]}, err
}

// Package protocol defines what verifiers and provers must agree on: grants,
// the tuples that they expand to, tags and replies. docs/reference/probe-format.md is the
// written form of this package.
package protocol

import "time"

const (
	// Version is the number in every grant and reply. The protocol's version 2 adds to replies, and changes neither.
	Version = 1
	// Latest is the version of the protocol that this build speaks.
	Latest = 2

	// Fragments is the number of packets that carry one tag.
	Fragments = 6

	// ProbeTimeout bounds the time from a probe's first fragment to its last.
	ProbeTimeout = time.Second

	// ReplyPort is the UDP port that every reply goes to. It is not
	// configurable, since a port of its own would identify a prover.
	ReplyPort = 47806

	// MaxGrantCount is the most tuples that one grant may hold.
	MaxGrantCount = 1 << 24
)

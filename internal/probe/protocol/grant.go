package protocol

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"time"
)

// ClockSkew is how far the clocks of two networks may differ. A verifier stops
// using a grant this long before it expires.
const ClockSkew = 5 * time.Minute

// A Grant is one download from a setup server: all that either side needs to
// expand Count tuples. It does not name its holder.
type Grant struct {
	Version      int          `json:"version"`
	ID           GrantID      `json:"id"`
	Generation   uint64       `json:"generation"`
	Random       Key          `json:"random"`
	Seed         Key          `json:"seed"`
	Count        uint32       `json:"count"`
	Prover       uint32       `json:"prover"`
	Predecessor  uint32       `json:"predecessor"`
	ReturnPrefix netip.Prefix `json:"return_prefix"`
	Expires      time.Time    `json:"expires"`
}

// Validate reports whether a grant from the network or from disk can be used.
func (g Grant) Validate() error {
	switch {
	case g.Version != Version:
		return fmt.Errorf("grant has protocol version %d, and this build speaks %d; upgrade routeproof", g.Version, Version)
	case g.Count == 0 || g.Count > MaxGrantCount:
		return fmt.Errorf("grant holds %d tuples; the limit is 1 to %d", g.Count, MaxGrantCount)
	case g.Seed == Key{}:
		return errors.New("grant has no seed")
	case g.Prover == 0 || g.Predecessor == 0:
		return errors.New("grant names no prover or no predecessor")
	case !g.ReturnPrefix.IsValid():
		return errors.New("grant has no return prefix")
	}
	return nil
}

// LogValue keeps the seed out of logs.
func (g Grant) LogValue() slog.Value { return slog.StringValue(g.ID.String()) }

// A GrantID is a random, public name for a grant.
type GrantID [16]byte

// NewGrantID returns a fresh identifier.
func NewGrantID() (id GrantID) {
	rand.Read(id[:])
	return id
}

func (id GrantID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText writes the identifier in hexadecimal.
func (id GrantID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *GrantID) UnmarshalText(text []byte) error { return decodeHex(id[:], text) }

// A Key is 256 random bits. Only MarshalText reveals them: fmt and slog do not.
type Key [32]byte

// NewKey returns a fresh key.
func NewKey() (k Key) {
	rand.Read(k[:])
	return k
}

// Format hides the key under every verb.
func (Key) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("[secret]")) }

// LogValue hides the key.
func (Key) LogValue() slog.Value { return slog.StringValue("[secret]") }

// MarshalText writes the key in hexadecimal.
func (k Key) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, k[:]), nil }

// UnmarshalText reads what MarshalText wrote.
func (k *Key) UnmarshalText(text []byte) error { return decodeHex(k[:], text) }

// decodeHex does not quote its input in the error, since it may be a seed.
func decodeHex(dst, text []byte) error {
	if len(text) == 2*len(dst) {
		if _, err := hex.Decode(dst, text); err == nil {
			return nil
		}
	}
	return fmt.Errorf("want %d hexadecimal digits", 2*len(dst))
}

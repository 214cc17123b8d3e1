package pki

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"log/slog"
	"strings"
)

// alphabet is base 32, which survives a change of letter case and a double click.
var alphabet = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// A Secret is 160 random bits that prove who their bearer is. Only Reveal and
// MarshalText show them: fmt and slog do not.
type Secret [20]byte

// NewSecret returns a fresh secret.
func NewSecret() (s Secret) {
	rand.Read(s[:])
	return s
}

// Hash is what the issuer stores. A secret is too long to guess, so a fast hash will do.
func (s Secret) Hash() [sha256.Size]byte {
	return sha256.Sum256(append([]byte("routeproof v1 bearer secret"), s[:]...))
}

// Reveal returns the secret as 32 letters and digits.
func (s Secret) Reveal() string { return alphabet.EncodeToString(s[:]) }

// MarshalText is Reveal.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.Reveal()), nil }

// UnmarshalText reads what Reveal wrote, in any letter case and with stray spaces.
func (s *Secret) UnmarshalText(text []byte) error {
	data, err := alphabet.DecodeString(strings.ToLower(strings.Join(strings.Fields(string(text)), "")))
	if err != nil || len(data) != len(s) {
		return errors.New("want a secret of 32 letters and digits")
	}
	*s = Secret(data)
	return nil
}

// Format hides the secret under every verb.
func (Secret) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("[secret]")) }

// LogValue hides the secret.
func (Secret) LogValue() slog.Value { return slog.StringValue("[secret]") }

package portal

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const (
	secretsKind   = "routeproof secrets"
	secretsFormat = 1
	// MaxFileGrants is the most grants in one file.
	MaxFileGrants = 64
)

// Secrets is a file of grants, for a verifier that cannot reach the portal.
// The provers had installed them all when it was made.
type Secrets struct {
	Kind   string           `json:"kind"`
	Format int              `json:"format"`
	Terms  Terms            `json:"terms"`
	Grants []protocol.Grant `json:"grants"`
	// CRC32 is over the values, not the text, so an editor may lay that out anew.
	// A changed seed would go unanswered, and look like a fault of the network's.
	CRC32 uint32 `json:"crc32"`
}

func (s Secrets) sum() uint32 {
	text := fmt.Append(nil, s.Terms.ASN, s.Terms.Sampling, s.Terms.ReplyDelayMS)
	for _, g := range s.Grants {
		text = AppendGrant(text, g)
	}
	return crc32.ChecksumIEEE(text)
}

// AppendGrant appends the values of a grant, for a checksum. Stored sums depend on it.
func AppendGrant(text []byte, g protocol.Grant) []byte {
	return fmt.Appendf(text, "\n%d %x %d %x %x %d %d %d %s %d", g.Version, g.ID[:], g.Generation, g.Random[:], g.Seed[:], g.Count, g.Prover, g.Predecessor, g.ReturnPrefix, g.Expires.Unix())
}

// EncodeSecrets returns the file's text.
func EncodeSecrets(terms Terms, grants []protocol.Grant) ([]byte, error) {
	s := Secrets{Kind: secretsKind, Format: secretsFormat, Terms: terms, Grants: grants}
	s.CRC32 = s.sum()
	text, err := json.MarshalIndent(s, "", "  ")
	return append(text, '\n'), err
}

// ReadSecrets reads a file however it was saved.
func ReadSecrets(path string) (Secrets, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return Secrets{}, err
	}
	s, err := parseSecrets(text)
	if err != nil {
		return Secrets{}, config.Errorf("%s %w", path, err)
	}
	return s, nil
}

// parseSecrets does not pass on JSON errors, which may quote a seed.
func parseSecrets(text []byte) (s Secrets, err error) {
	var head struct {
		Kind   string
		Format int
	}
	switch {
	case json.Unmarshal(text, &head) != nil || !strings.EqualFold(head.Kind, secretsKind):
		return s, errors.New("is not a whole file of secrets; give the one that the portal's page made")
	case head.Format > secretsFormat:
		return s, fmt.Errorf("has format %d, and this build reads format %d; upgrade routeproof", head.Format, secretsFormat)
	case json.Unmarshal(text, &s) != nil || s.Format != secretsFormat || s.CRC32 != s.sum():
		return s, errors.New("has been changed or damaged; copy it again, or download new secrets")
	case len(s.Grants) == 0 || len(s.Grants) > MaxFileGrants:
		return s, fmt.Errorf("has %d grants; the limit is 1 to %d", len(s.Grants), MaxFileGrants)
	}
	for _, g := range s.Grants {
		if err := errors.Join(g.Validate(), s.Terms.Validate(g.Prover)); err != nil {
			return s, fmt.Errorf("cannot be used: %w", err)
		}
	}
	return s, nil
}

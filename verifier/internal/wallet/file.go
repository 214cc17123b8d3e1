package wallet

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/routeproof/routeproof/internal/portal"
	"github.com/routeproof/routeproof/internal/protocol"
)

const fileFormat = 1

// A record is what is stored of one grant.
type record struct {
	Grant protocol.Grant `json:"grant"`
	// Terms let verification start while the portal is down.
	Terms portal.Terms `json:"terms"`
	// Spent is the first tuple that cannot have been used.
	Spent uint32 `json:"spent"`
}

// An envelope adds a checksum, since a damaged Spent would mean using secrets twice.
type envelope struct {
	Format int             `json:"format"`
	CRC32  uint32          `json:"crc32"`
	Record json.RawMessage `json:"record"`
}

func (r record) encode() ([]byte, error) {
	body, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	return json.Marshal(envelope{fileFormat, crc32.ChecksumIEEE(body), body})
}

var errDamaged = errors.New("is damaged")

// decode does not pass on JSON errors, which may quote the seed.
func decode(data []byte) (r record, err error) {
	var e envelope
	switch {
	case json.Unmarshal(data, &e) != nil:
		return r, errDamaged
	case e.Format > fileFormat:
		return r, fmt.Errorf("has format %d, from a newer routeproof", e.Format)
	case e.Format != fileFormat, e.CRC32 != crc32.ChecksumIEEE(e.Record), json.Unmarshal(e.Record, &r) != nil,
		r.Grant.Validate() != nil, r.Terms.Validate(r.Grant.Prover) != nil, r.Spent > r.Grant.Count:
		return r, errDamaged
	}
	return r, nil
}

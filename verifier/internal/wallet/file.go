package wallet

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"syscall"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const fileFormat = 1

// A record is what is stored of one grant.
type record struct {
	Grant protocol.Grant `json:"grant"`
	// Terms let verification start while the portal is down.
	Terms portal.Terms `json:"terms"`
	// Spent is the first tuple that cannot have been used.
	Spent uint32 `json:"spent"`
	// Imported is set for a grant from a file, which the provers had installed when it was made.
	Imported bool `json:"imported,omitempty"`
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

// ErrDisk marks a failure to store, which is worth trying again.
var ErrDisk = errors.New("check the disk under state_dir")

func (w *Wallet) save(r record) error {
	data, err := r.encode()
	if err != nil {
		return err
	}
	return w.diskError(statedir.WriteFile(w.path(r.Grant.ID), data))
}

// diskError leaves out the file's name, so that the text stays the same from grant to grant.
func (w *Wallet) diskError(err error) error {
	var cause syscall.Errno
	switch {
	case err == nil:
		return nil
	case errors.As(err, &cause):
		err = cause
	}
	return fmt.Errorf("store a grant in %s: %w; %w", w.dir, err, ErrDisk)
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

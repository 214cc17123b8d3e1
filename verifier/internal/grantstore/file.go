package grantstore

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"syscall"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

const fileFormat = 1

// An envelope adds a checksum, since a damaged Spent would mean using secrets twice.
type envelope struct {
	Format int             `json:"format"`
	CRC32  uint32          `json:"crc32"`
	Record json.RawMessage `json:"record"`
}

func encode(r grants.Record) ([]byte, error) {
	body, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	return json.Marshal(envelope{fileFormat, crc32.ChecksumIEEE(body), body})
}

// Has reports whether a grant has a file.
func (s *Store) Has(id protocol.GrantID) bool {
	_, err := os.Stat(s.path(id))
	return err == nil
}

// Remove erases a grant. If that fails, Open tries again.
func (s *Store) Remove(id protocol.GrantID) { _ = os.Remove(s.path(id)) }

// Save returns once the record is durable.
func (s *Store) Save(r grants.Record) error {
	data, err := encode(r)
	if err != nil {
		return err
	}
	return s.diskError(statedir.WriteFile(s.path(r.Grant.ID), data))
}

// diskError leaves out the file's name, so that the text stays the same from grant to grant.
func (s *Store) diskError(err error) error {
	var cause syscall.Errno
	switch {
	case err == nil:
		return nil
	case errors.As(err, &cause):
		err = cause
	}
	return fmt.Errorf("store a grant in %s: %w; %w", s.dir, err, grants.ErrDisk)
}

var errDamaged = errors.New("is damaged")

// decode does not pass on JSON errors, which may quote the seed.
func decode(data []byte) (r grants.Record, err error) {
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

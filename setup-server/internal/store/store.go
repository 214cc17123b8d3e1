// Package store keeps a portal's grants in SQLite.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	_ "modernc.org/sqlite" // the driver

	"github.com/routeproof/routeproof/internal/protocol"
)

// migrations[i] takes the schema from version i to i+1. Never edit a released one.
var migrations = []string{`
CREATE TABLE portal (epoch TEXT NOT NULL, sample_key BLOB NOT NULL);
CREATE TABLE generations (number INTEGER PRIMARY KEY, random BLOB NOT NULL);
CREATE TABLE grants (
	serial        INTEGER PRIMARY KEY AUTOINCREMENT,
	id            BLOB NOT NULL UNIQUE,
	account       TEXT NOT NULL,
	version       INTEGER NOT NULL,
	generation    INTEGER NOT NULL REFERENCES generations,
	seed          BLOB NOT NULL,
	count         INTEGER NOT NULL,
	prover        INTEGER NOT NULL,
	predecessor   INTEGER NOT NULL,
	return_prefix TEXT NOT NULL,
	expires       INTEGER NOT NULL,
	installed     INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX grants_by_account ON grants (account, expires);
CREATE INDEX grants_waiting ON grants (serial) WHERE NOT installed;
`}

// A Store is safe for concurrent use.
type Store struct {
	db *sql.DB
	// Epoch is random, and tells provers when the database is not the one they followed.
	Epoch string
	// SampleKey makes all routers of the AS sample the same flows.
	SampleKey protocol.Key
}

// Open opens or creates a database that only its owner can read.
func Open(ctx context.Context, path string) (*Store, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, fmt.Errorf("open the database: %w", err)
	}
	_ = f.Close()
	// A grant is durable before its verifier has it, and erased seeds are overwritten.
	source := url.URL{Scheme: "file", Path: path, RawQuery: "_pragma=synchronous(full)&_pragma=secure_delete(on)&_pragma=busy_timeout(5000)&_txlock=immediate"}
	db, err := sql.Open("sqlite", source.String())
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	s := &Store{db: db}
	if err := s.transact(ctx, func(tx *sql.Tx) error { return s.prepare(ctx, tx) }); err != nil {
		_ = db.Close()
		return nil, fmt.Errorf("open the database %s: %w; if it is damaged, move it away, and verifiers will fetch new grants", path, err)
	}
	return s, nil
}

func (s *Store) prepare(ctx context.Context, tx *sql.Tx) error {
	var version int
	if err := tx.QueryRowContext(ctx, `PRAGMA user_version`).Scan(&version); err != nil {
		return err
	}
	if version < 0 || version > len(migrations) {
		return fmt.Errorf("it has format %d, and this build reads up to %d, so upgrade routeproof", version, len(migrations))
	}
	for ; version < len(migrations); version++ {
		if _, err := tx.ExecContext(ctx, fmt.Sprintf("%s; PRAGMA user_version = %d", migrations[version], version+1)); err != nil {
			return err
		}
	}
	key := protocol.NewKey()
	if _, err := tx.ExecContext(ctx, `INSERT INTO portal SELECT ?, ? WHERE NOT EXISTS (SELECT 1 FROM portal)`, protocol.NewGrantID().String(), key[:]); err != nil {
		return err
	}
	return tx.QueryRowContext(ctx, `SELECT epoch, sample_key FROM portal`).Scan(&s.Epoch, blob(s.SampleKey[:]))
}

func (s *Store) transact(ctx context.Context, f func(*sql.Tx) error) error {
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	if err := f(tx); err != nil {
		_ = tx.Rollback()
		return err
	}
	return tx.Commit()
}

// Check reports whether the database can be read.
func (s *Store) Check(ctx context.Context) error {
	return s.db.QueryRowContext(ctx, `SELECT epoch FROM portal`).Scan(new(string))
}

// Close closes the database.
func (s *Store) Close() error { return s.db.Close() }

// A blob scans a column of exactly its length.
type blob []byte

func (b blob) Scan(column any) error {
	data, ok := column.([]byte)
	if !ok || len(data) != len(b) {
		return errors.New("a key column has the wrong length")
	}
	copy(b, data)
	return nil
}

// Package store keeps a portal's grants, accounts and audit log, in SQLite or
// PostgreSQL. Both run the same statements, and both have one writer at a time,
// across all processes. That is what makes quotas hold and the feed's cursor safe.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Store is safe for concurrent use.
type Store struct {
	// Epoch is random, and tells provers when the database is not the one they followed.
	Epoch string
	// SampleKey makes all routers of the AS sample the same flows.
	SampleKey protocol.Key

	engine
	jobs    chan job
	closed  chan struct{}
	writing sync.WaitGroup
}

// An engine is what differs between the databases.
type engine struct {
	name          string // for messages, without a password
	reads, writes *sql.DB
	shared        bool
	// migrations[i] takes the schema from version i to i+1. Never edit a released one.
	migrations []string
	// The statements that make a transaction the only writer, and that read and write the schema's version.
	lock, prepareVersion, getVersion, setVersion string
	// advise says what to do about an error, or nothing.
	advise func(error) string
}

func open(ctx context.Context, e engine) (*Store, error) {
	e.writes.SetMaxOpenConns(1)
	s := &Store{engine: e, jobs: make(chan job), closed: make(chan struct{})}
	s.writing.Go(s.writeBatches)
	if err := s.write(ctx, s.prepare); err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("open the %w", s.Explain(err))
	}
	return s, nil
}

func (s *Store) prepare(tx *tx) error {
	var version int
	if s.prepareVersion != "" {
		tx.exec(s.prepareVersion)
	}
	if tx.scan(s.getVersion, nil, &version); version < 0 || version > len(s.migrations) {
		return fmt.Errorf("it has format %d, and this build reads up to %d; upgrade routeproof", version, len(s.migrations))
	}
	for ; version < len(s.migrations); version++ {
		tx.exec(s.migrations[version])
		tx.exec(fmt.Sprintf(s.setVersion, version+1))
	}
	if !tx.scan(`SELECT epoch, sample_key FROM portal`, nil, &s.Epoch, blob(s.SampleKey[:])) {
		s.Epoch, s.SampleKey = protocol.NewGrantID().String(), protocol.NewKey()
		tx.exec(`INSERT INTO portal (epoch, sample_key) VALUES ($1, $2)`, s.Epoch, s.SampleKey[:])
	}
	return nil
}

// Explain adds the database's name to one of its errors, and the fix if that is known.
func (s *Store) Explain(err error) error {
	if err == nil || errors.As(err, new(Refusal)) {
		return err
	}
	if advice := s.advise(err); advice != "" {
		return fmt.Errorf("database %s: %w; %s", s.name, err, advice)
	}
	return fmt.Errorf("database %s: %w", s.name, err)
}

// Shared reports whether other replicas may use the database too.
func (s *Store) Shared() bool { return s.shared }

// Claim refuses a replica that stands for another AS or authority than the first did.
func (s *Store) Claim(ctx context.Context, identity string) error {
	return s.write(ctx, func(tx *tx) error {
		var first string
		if tx.scan(`SELECT identity FROM portal`, nil, &first); first == "" {
			tx.exec(`UPDATE portal SET identity = $1`, identity)
		} else if first != identity {
			return refuse("the database %s belongs to a portal with another asn or authority; copy those from another replica, or give an empty database", s.name)
		}
		return nil
	})
}

// Check reports whether the database can be read.
func (s *Store) Check(ctx context.Context) error {
	return s.Explain(s.reads.QueryRowContext(ctx, `SELECT epoch FROM portal`).Scan(new(string)))
}

// Close waits for the write in progress, and closes the database.
func (s *Store) Close() error {
	close(s.closed)
	s.writing.Wait()
	return errors.Join(s.reads.Close(), s.writes.Close())
}

// A Refusal is a request that the stored state does not allow. Its text is for the user.
type Refusal string

func (r Refusal) Error() string { return string(r) }

func refuse(format string, args ...any) error { return Refusal(fmt.Sprintf(format, args...)) }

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

// each calls read for every row of a query.
func (s *Store) each(ctx context.Context, read func(*sql.Rows) error, query string, args ...any) error {
	rows, err := s.reads.QueryContext(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := read(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

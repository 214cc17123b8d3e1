package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/routeproof/routeproof/internal/ops/statedir"
)

const adviceDamaged = "it is damaged, so move it away with its -wal and -shm files, and put a backup in its place or invite the accounts again; verifiers will fetch new grants"

// Open opens or creates an SQLite database that only its owner can read. Several processes may have it open.
func Open(ctx context.Context, path string) (*Store, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// Closing a file drops this process's locks on it, so an existing one is left to SQLite.
	if f, err := statedir.Create(path); err == nil {
		_ = f.Close()
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("open the database: %w; use sudo, or check the disk under state_dir", err)
	}
	// A grant is durable before its verifier has it, and erased seeds are overwritten.
	reads, err1 := openSQLite(path, "_pragma=query_only(on)")
	writes, err2 := openSQLite(path, "_pragma=journal_mode(wal)&_pragma=synchronous(full)&_pragma=secure_delete(on)&_txlock=immediate")
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	reads.SetMaxOpenConns(4)
	reads.SetMaxIdleConns(4)
	return open(ctx, engine{
		name: path, reads: reads, writes: writes, migrations: sqliteMigrations, advise: adviseSQLite,
		getVersion: `PRAGMA user_version`, setVersion: `PRAGMA user_version = %d`,
	})
}

func openSQLite(path, options string) (*sql.DB, error) {
	return sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: "_pragma=busy_timeout(10000)&" + options}).String())
}

func adviseSQLite(err error) string {
	var e *sqlite.Error
	if !errors.As(err, &e) {
		return ""
	}
	switch e.Code() & 0xff {
	case codes.SQLITE_CORRUPT, codes.SQLITE_NOTADB:
		return adviceDamaged
	case codes.SQLITE_FULL, codes.SQLITE_IOERR:
		return "the disk under state_dir is full or failing, so make room there"
	case codes.SQLITE_CANTOPEN, codes.SQLITE_READONLY, codes.SQLITE_PERM:
		return "use sudo, or check who owns state_dir and that its disk has room"
	}
	return ""
}

// Verify reads the whole of an SQLite database for damage. PostgreSQL looks after its own.
func (s *Store) Verify(ctx context.Context) error {
	if s.shared {
		return nil
	}
	var finding string
	if err := s.reads.QueryRowContext(ctx, `PRAGMA quick_check(1)`).Scan(&finding); err != nil {
		return s.Explain(err)
	}
	if finding != "ok" {
		return fmt.Errorf("database %s: %s; %s", s.name, strings.Join(strings.Fields(finding), " "), adviceDamaged)
	}
	return nil
}

// scrub empties SQLite's log, where erased seeds would linger.
func (s *Store) scrub(ctx context.Context) error {
	if s.shared {
		return nil
	}
	_, err := s.writes.ExecContext(ctx, `PRAGMA wal_checkpoint(TRUNCATE)`)
	return err
}

// Backup writes a database with the accounts and the audit log. It has no grants,
// whose seeds must not outlive them, and no invitations or sessions, which must not come back.
func (s *Store) Backup(ctx context.Context, w io.Writer) error {
	if s.shared {
		return refuse("the database is PostgreSQL; back it up with pg_dump")
	}
	dir, err := os.MkdirTemp(filepath.Dir(s.name), "backup")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "portal.db")
	if _, err := s.writes.ExecContext(ctx, `VACUUM INTO $1`, path); err != nil {
		return err
	}
	db, err := openSQLite(path, "_pragma=secure_delete(on)&_pragma=journal_mode(off)")
	if err != nil {
		return err
	}
	_, err = db.ExecContext(ctx, `DELETE FROM grants; DELETE FROM generations; DELETE FROM invitations; DELETE FROM sessions; VACUUM`)
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = io.Copy(w, f)
	return err
}

package grantstore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	scanEvery = time.Second
	// keepReceipts is how long past its grant's expiry a receipt stays, in case the clock is set back.
	keepReceipts = 30 * 24 * time.Hour
)

// receipts is the folder with an empty file, ID.EXPIRY, for each grant that has been
// imported. A grant's own file goes once it is used up, and a receipt keeps it from coming back.
func (s *Store) receipts() string { return filepath.Join(filepath.Dir(s.dir), "imported") }

// Import stores a grant under dir, and reports false if it was imported before.
// A verifier may be running there.
func Import(dir string, g protocol.Grant, terms portal.Terms) (bool, error) {
	s := &Store{dir: filepath.Join(dir, "grants")}
	if err := errors.Join(statedir.Mkdir(s.dir), statedir.Mkdir(s.receipts())); err != nil {
		return false, s.diskError(err)
	}
	if _, err := os.Lstat(s.path(g.ID)); err == nil {
		return false, nil
	}
	// The receipt is durable first, so a crash can waste the grant but never let it in twice.
	receipt := filepath.Join(s.receipts(), fmt.Sprint(g.ID, ".", g.Expires.Unix()))
	f, err := statedir.Create(receipt)
	if errors.Is(err, fs.ErrExist) {
		return false, nil
	} else if err != nil {
		return false, s.diskError(err)
	}
	if err = s.diskError(errors.Join(f.Close(), statedir.Sync(s.receipts()))); err == nil {
		err = s.Save(grants.Record{Grant: g, Terms: terms, Imported: true})
	}
	if _, missing := os.Lstat(s.path(g.ID)); err != nil && errors.Is(missing, fs.ErrNotExist) {
		_ = os.Remove(receipt) // nobody can have used the grant, so it may be tried again
	}
	return err == nil, err
}

// TakeImports takes up the grants that Import has stored since Open. It is cheap to call often.
func (s *Store) TakeImports(now time.Time) {
	// The disk is read without the lock, which the engine takes too.
	if !s.scanning.TryLock() {
		return
	}
	defer s.scanning.Unlock()
	if now.Sub(s.scanned).Abs() < scanEvery {
		return
	}
	s.scanned = now
	receipts, _ := os.ReadDir(s.receipts()) // there may be none
	for _, receipt := range receipts {
		id, suffix, _ := strings.Cut(receipt.Name(), ".")
		path := filepath.Join(s.dir, id+".json")
		if expires, err := strconv.ParseInt(suffix, 10, 64); err == nil && now.After(time.Unix(expires, 0).Add(keepReceipts)) {
			_ = os.Remove(filepath.Join(s.receipts(), receipt.Name())) // or next time
		}
		if s.seen[filepath.Base(path)] {
			continue
		}
		if _, err := os.Lstat(path); err != nil {
			continue // used up, or still being written
		}
		if r, ok := s.load(path, now); ok && r.Imported {
			s.log.Info("secrets imported", "prover", r.Grant.Prover, "predecessor", r.Grant.Predecessor, "count", r.Grant.Count)
			r.Fresh = true
			s.mu.Lock()
			s.stored = append(s.stored, r)
			s.distribute()
			s.mu.Unlock()
		}
	}
}

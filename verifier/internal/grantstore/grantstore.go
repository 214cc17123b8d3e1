// Package grantstore keeps a verifier's grants in its state folder, a file for each.
package grantstore

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Store is the stored grants for one return prefix.
type Store struct {
	dir          string
	returnPrefix netip.Prefix
	log          *slog.Logger

	mu     sync.Mutex
	stored []grants.Record // those whose link has no pool yet
	pools  map[grants.Link]*grants.Pool

	scanning sync.Mutex
	seen     map[string]bool // the names of the files that have been read, which is never done twice
	scanned  time.Time
}

// Open reads the grants under dir. It erases expired ones, and leaves alone
// those that it cannot read or that are for another return prefix.
func Open(dir string, returnPrefix netip.Prefix, now time.Time, log *slog.Logger) (*Store, error) {
	s := &Store{dir: filepath.Join(dir, "grants"), returnPrefix: returnPrefix, log: log, pools: map[grants.Link]*grants.Pool{}, seen: map[string]bool{}}
	if err := statedir.Mkdir(s.dir); err != nil {
		return nil, fmt.Errorf("state_dir: %w", err)
	}
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		return nil, fmt.Errorf("state_dir: %w", err)
	}
	for _, entry := range entries {
		path := filepath.Join(s.dir, entry.Name())
		if filepath.Ext(path) == ".tmp" {
			_ = os.Remove(path) // a write that a crash cut short
			continue
		}
		if r, ok := s.load(path, now); ok {
			s.stored = append(s.stored, r)
		}
	}
	slices.SortFunc(s.stored, func(a, b grants.Record) int { return a.Grant.Expires.Compare(b.Grant.Expires) })
	return s, nil
}

// load reports whether a file holds a grant to use.
func (s *Store) load(path string, now time.Time) (grants.Record, bool) {
	s.seen[filepath.Base(path)] = true
	r, err := read(path)
	switch {
	case err != nil:
		s.log.Warn(fmt.Sprintf("%v; its secrets will not be used, and it can be deleted", err))
	case path != s.path(r.Grant.ID):
		s.log.Warn(path + " is a copy of a grant, and may be out of date; it will not be used, and can be deleted")
	case !now.Before(grants.UsableUntil(r.Grant.Expires)) || r.Spent == r.Grant.Count:
		_ = os.Remove(path) // if it stays, it is skipped again next time
	default:
		return r, r.Grant.ReturnPrefix == s.returnPrefix
	}
	return r, false
}

func read(path string) (grants.Record, error) {
	data, err := config.ReadText(path)
	if err != nil {
		return grants.Record{}, err
	}
	r, err := decode(data)
	if err != nil {
		return r, fmt.Errorf("%s %w", path, err)
	}
	return r, nil
}

func (s *Store) path(id protocol.GrantID) string { return filepath.Join(s.dir, id.String()+".json") }

// Pool returns the grants of a link.
func (s *Store) Pool(link grants.Link) *grants.Pool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pools[link] == nil {
		s.pools[link] = grants.NewPool(link, s)
		s.distribute()
	}
	return s.pools[link]
}

// distribute moves stored grants to the pools that there are. It needs the lock.
func (s *Store) distribute() {
	s.stored = slices.DeleteFunc(s.stored, func(r grants.Record) bool {
		p := s.pools[grants.Link{Prover: r.Grant.Prover, Predecessor: r.Grant.Predecessor}]
		if p != nil {
			p.Hold(r)
		}
		return p != nil
	})
}

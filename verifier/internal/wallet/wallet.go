// Package wallet holds a verifier's grants, and hands each tuple out at most
// once, also across a crash.
package wallet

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
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// A Link is a prover and the predecessor that it should see. Its grants serve
// every route that crosses it.
type Link struct{ Prover, Predecessor uint32 }

// A Wallet is the stored grants for one return prefix.
type Wallet struct {
	dir          string
	returnPrefix netip.Prefix
	log          *slog.Logger

	mu     sync.Mutex
	stored []record // those whose link has no pool yet
	pools  map[Link]*Pool

	scanning sync.Mutex
	seen     map[string]bool // the names of the files that have been read, which is never done twice
	scanned  time.Time
}

// Open reads the grants under dir. It erases expired ones, and leaves alone
// those that it cannot read or that are for another return prefix.
func Open(dir string, returnPrefix netip.Prefix, now time.Time, log *slog.Logger) (*Wallet, error) {
	w := &Wallet{dir: filepath.Join(dir, "grants"), returnPrefix: returnPrefix, log: log, pools: map[Link]*Pool{}, seen: map[string]bool{}}
	if err := statedir.Mkdir(w.dir); err != nil {
		return nil, fmt.Errorf("state_dir: %w", err)
	}
	entries, err := os.ReadDir(w.dir)
	if err != nil {
		return nil, fmt.Errorf("state_dir: %w", err)
	}
	for _, entry := range entries {
		path := filepath.Join(w.dir, entry.Name())
		if filepath.Ext(path) == ".tmp" {
			_ = os.Remove(path) // a write that a crash cut short
			continue
		}
		if r, ok := w.load(path, now); ok {
			w.stored = append(w.stored, r)
		}
	}
	slices.SortFunc(w.stored, func(a, b record) int { return a.Grant.Expires.Compare(b.Grant.Expires) })
	return w, nil
}

// load reports whether a file holds a grant to use.
func (w *Wallet) load(path string, now time.Time) (record, bool) {
	w.seen[filepath.Base(path)] = true
	r, err := read(path)
	switch {
	case err != nil:
		w.log.Warn(fmt.Sprintf("%v; its secrets will not be used, and it can be deleted", err))
	case path != w.path(r.Grant.ID):
		w.log.Warn(path + " is a copy of a grant, and may be out of date; it will not be used, and can be deleted")
	case !now.Before(UsableUntil(r.Grant.Expires)) || r.Spent == r.Grant.Count:
		_ = os.Remove(path) // if it stays, it is skipped again next time
	default:
		return r, r.Grant.ReturnPrefix == w.returnPrefix
	}
	return r, false
}

func read(path string) (record, error) {
	data, err := config.ReadText(path)
	if err != nil {
		return record{}, err
	}
	r, err := decode(data)
	if err != nil {
		return r, fmt.Errorf("%s %w", path, err)
	}
	return r, nil
}

func (w *Wallet) path(id protocol.GrantID) string { return filepath.Join(w.dir, id.String()+".json") }

// drainTime is more than a probe can take from Take to its deadline.
const drainTime = 2 * time.Minute

// UsableUntil is when tuples are no longer taken from a grant that expires then. The
// last of them can still be answered by a prover whose clock is ahead.
func UsableUntil(expires time.Time) time.Time { return expires.Add(-protocol.ClockSkew - drainTime) }

// Pool returns the grants of a link.
func (w *Wallet) Pool(link Link) *Pool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.pools[link] == nil {
		w.pools[link] = &Pool{Link: link, wallet: w}
		w.distribute()
	}
	return w.pools[link]
}

// distribute moves stored grants to the pools that there are. It needs the lock.
func (w *Wallet) distribute() {
	w.stored = slices.DeleteFunc(w.stored, func(r record) bool {
		p := w.pools[Link{r.Grant.Prover, r.Grant.Predecessor}]
		if p != nil {
			p.hold(r)
		}
		return p != nil
	})
}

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
	"time"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/protocol"
)

// A Link is a prover and the predecessor that it should see. Its grants serve
// every route that crosses it.
type Link struct{ Prover, Predecessor uint32 }

// A Wallet is the stored grants for one return prefix.
type Wallet struct {
	dir    string
	stored []record
}

// Open reads the grants under dir. It erases expired ones, and leaves alone
// those that it cannot read or that are for another return prefix.
func Open(dir string, returnPrefix netip.Prefix, now time.Time, log *slog.Logger) (*Wallet, error) {
	w := &Wallet{dir: filepath.Join(dir, "grants")}
	if err := os.MkdirAll(w.dir, 0o700); err != nil {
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
		r, err := read(path)
		switch {
		case err != nil:
			log.Warn(fmt.Sprintf("%v; its secrets will not be used, and it can be deleted", err))
		case path != w.path(r.Grant.ID):
			log.Warn(path + " is a copy of a grant, and may be out of date; it will not be used, and can be deleted")
		case !usable(r.Grant, now) || r.Spent == r.Grant.Count:
			_ = os.Remove(path) // if it stays, it is skipped again next time
		case r.Grant.ReturnPrefix == returnPrefix:
			w.stored = append(w.stored, r)
		}
	}
	slices.SortFunc(w.stored, func(a, b record) int { return a.Grant.Expires.Compare(b.Grant.Expires) })
	return w, nil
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

// usable leaves room for a prover whose clock is ahead.
func usable(g protocol.Grant, now time.Time) bool {
	return now.Add(protocol.ClockSkew).Before(g.Expires)
}

// Pool returns the grants of a link. Call it once for each.
func (w *Wallet) Pool(link Link) *Pool {
	p := &Pool{Link: link, wallet: w}
	for _, r := range w.stored {
		if (Link{r.Grant.Prover, r.Grant.Predecessor}) == link {
			// Only an installed grant is ever spent from.
			p.grants = append(p.grants, &Held{Expander: protocol.NewExpander(r.Grant), record: r, next: r.Spent, installed: r.Spent > 0})
		}
	}
	return p
}

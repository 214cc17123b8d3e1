package grantstore

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestImportingAgainNeverBringsATupleBack(t *testing.T) {
	tempDir, taken := t.TempDir, 0
	Property(t, func(t *rapid.T) {
		dir, files, at := tempDir(), []protocol.Grant{grant(4), grant(9)}, now
		p, _ := open(dir)
		used := map[uint64]bool{}
		for _, op := range rapid.SliceOfN(rapid.IntRange(0, 4), 12, 12).Draw(t, "ops") {
			switch op {
			case 0, 1:
				Must(Import(dir, files[op], terms))
			case 2:
				p, _ = open(dir)
			default:
				at = at.Add(scanEvery)
				p.store.TakeImports(at)
				Check(t, p.Reserve(5))
				for h, i := p.Take(); h != nil; h, i = p.Take() {
					if used[h.Secret(i)] {
						t.Fatalf("tuple %d again", i)
					}
					used[h.Secret(i)] = true
				}
			}
		}
		taken += len(used)
	})
	if taken < 300 {
		t.Errorf("only %d tuples were taken", taken)
	}
}

func TestAnImportThatFailsCanBeRepeated(t *testing.T) {
	dir, g := t.TempDir(), grant(100)
	p, _ := open(dir)
	Check(t, os.MkdirAll(p.store.path(g.ID)+".tmp/in the way", 0o700))
	if _, err := Import(dir, g, terms); !errors.Is(err, grants.ErrDisk) || strings.Contains(err.Error(), g.ID.String()) {
		t.Fatal(err)
	}
	Check(t, os.RemoveAll(p.store.path(g.ID)+".tmp"))
	if !Must(Import(dir, g, terms)) || Must(Import(dir, g, terms)) {
		t.Error("it must be added once")
	}
	if p.store.TakeImports(now); ready(t, p) != 10 || p.Lasts(200, now) != 30*time.Minute || p.Lasts(1, now) != grants.UsableUntil(g.Expires).Sub(now) {
		t.Errorf("%+v, for %v", p.Stock(now), p.Lasts(200, now))
	}
	if p.store.TakeImports(g.Expires.Add(keepReceipts + time.Second)); len(Must(os.ReadDir(filepath.Join(dir, "imported")))) > 0 {
		t.Error("the receipt stays for ever")
	}
}

package grantstore

import (
	"bytes"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

var (
	now   = time.Unix(1e9, 0).UTC()
	home  = netip.MustParsePrefix("192.0.2.1/32")
	link  = grants.Link{Prover: 2, Predecessor: 1}
	terms = portal.Terms{ASN: 2, Sampling: 1, ReplyDelayMS: 1000}
)

func grant(count uint32) protocol.Grant {
	return protocol.Grant{Version: 1, ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: count, Prover: 2, Predecessor: 1, ReturnPrefix: home, Expires: now.Add(time.Hour)}
}

// A pool is the grants of one link, and the store that they are in.
type pool struct {
	*grants.Pool
	store *Store
}

func open(dir string) (pool, string) {
	var logs bytes.Buffer
	s := Must(Open(dir, home, now, slog.New(slog.NewTextHandler(&logs, nil))))
	return pool{s.Pool(link), s}, logs.String()
}

func TestNoTupleIsHandedOutTwiceAcrossCrashes(t *testing.T) {
	tempDir, taken := t.TempDir, 0
	Property(t, func(t *rapid.T) {
		dir := tempDir()
		p, _ := open(dir)
		installed, used := map[protocol.GrantID]bool{}, map[uint64]bool{}
		for _, op := range rapid.SliceOfN(rapid.IntRange(0, 5), 15, 15).Draw(t, "ops") {
			switch op {
			case 0:
				g := grant(uint32(rapid.IntRange(1, 30).Draw(t, "count")))
				Check(t, p.Add(g, terms, now))
				installed[g.ID] = true
				p.Reconcile(installed, terms)
			case 1, 2:
				Check(t, p.Reserve(rapid.IntRange(1, 20).Draw(t, "reserve")))
			case 3:
				p, _ = open(dir)
			default:
				for h, i := p.Take(); h != nil; h, i = p.Take() {
					if used[h.Secret(i)] || i >= h.Len() {
						t.Fatalf("tuple %d of %d again", i, h.Len())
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

func ready(t *testing.T, p pool) int {
	Check(t, p.Reserve(10))
	return p.Stock(now).Ready
}

func TestOnlyInstalledUnexpiredGrantsAreUsed(t *testing.T) {
	dir, g := t.TempDir(), grant(100)
	p, _ := open(dir)
	Check(t, p.Add(g, terms, now))
	if p.Add(g, terms, now) == nil || ready(t, p) != 0 {
		t.Fatal("a grant was taken twice, or used before it was installed")
	}
	p.Reconcile(map[protocol.GrantID]bool{g.ID: true}, terms)
	ready(t, p)
	p, _ = open(dir)
	if got, _ := p.Terms(); ready(t, p) != 10 || p.Stock(now).Installed != 90 || got != terms {
		t.Fatalf("after a restart without the portal: %+v", p.Stock(now))
	}
	h, _ := p.Take()
	p.Expire(g.Expires.Add(-protocol.ClockSkew))
	if files := Must(os.ReadDir(filepath.Join(dir, "grants"))); !h.Revoked() || ready(t, p) != 0 || len(files) > 0 {
		t.Errorf("after expiry: %+v, %v", p.Stock(now), files)
	}
}

func TestAFailingDiskOrDamagedFileYieldsNoTuples(t *testing.T) {
	dir, g := t.TempDir(), grant(100)
	p, _ := open(dir)
	Check(t, p.Add(g, terms, now))
	p.Reconcile(map[protocol.GrantID]bool{g.ID: true}, terms)
	path := p.store.path(g.ID)
	Check(t, os.MkdirAll(path+".tmp/in the way", 0o700))
	if err := p.Reserve(10); err == nil || p.Stock(now).Ready != 0 {
		t.Fatalf("reserved without a write: %v", err)
	}
	Check(t, os.RemoveAll(path+".tmp"))
	ready(t, p)

	good := Must(os.ReadFile(path))
	Check(t, os.WriteFile(path+".bak", good, 0o600))
	Check(t, os.WriteFile(path, bytes.Replace(good, []byte(`"spent":10`), []byte(`"spent":1`), 1), 0o600))
	if p, logs := open(dir); ready(t, p) != 0 || !strings.Contains(logs, "is damaged") || !strings.Contains(logs, "is a copy") {
		t.Errorf("%+v, logs %s", p.Stock(now), logs)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Must(encode(grants.Record{Grant: grant(5), Terms: terms, Spent: 3})))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := decode(data); err == nil && (r.Spent > r.Grant.Count || r.Grant.Validate() != nil) {
			t.Fatalf("took %+v", r)
		}
	})
}

package store

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/protocol"
	. "github.com/routeproof/routeproof/internal/testenv"
)

func TestGrantsSurviveReopeningAndAreErasedOnExpiry(t *testing.T) {
	ctx, path, now := t.Context(), filepath.Join(t.TempDir(), "odd ?#% name.db"), time.Unix(1e9, 0).UTC()
	grant := func() protocol.Grant {
		return protocol.Grant{
			Version: 1, ID: protocol.NewGrantID(), Generation: 7, Seed: protocol.NewKey(), Count: 60, Prover: 2, Predecessor: 1,
			ReturnPrefix: netip.MustParsePrefix("192.0.2.1/32"), Expires: now.Add(time.Hour),
		}
	}
	s := Must(Open(ctx, path))
	const account = "a'; DROP TABLE grants; --"
	first := Must(s.Issue(ctx, account, 100, grant(), now))
	if _, err := s.Issue(ctx, account, 100, grant(), now); !errors.Is(err, ErrQuota) {
		t.Errorf("past the quota: %v", err)
	}
	second := Must(s.Issue(ctx, "b", 100, grant(), now))
	Check(t, s.Close())

	again := Must(Open(ctx, path))
	defer again.Close()
	all, _, err := again.After(ctx, 0, 10, now)
	if err != nil || len(all) != 2 || all[0] != first || all[1] != second || again.Epoch != s.Epoch || again.SampleKey != s.SampleKey {
		t.Fatalf("after reopening: %+v, %v", all, err)
	}
	if first.Random != second.Random || first.Random == (protocol.Key{}) {
		t.Error("one generation needs one random value")
	}
	if mode := Must(os.Stat(path)).Mode().Perm(); mode != 0o600 || !bytes.Contains(Must(os.ReadFile(path)), first.Seed[:]) {
		t.Errorf("mode %v, or the seed is elsewhere", mode)
	}
	Check(t, again.EraseExpired(ctx, first.Expires))
	if bytes.Contains(Must(os.ReadFile(path)), first.Seed[:]) {
		t.Error("an expired seed is still in the file")
	}
}

func TestNewerAndDamagedDatabasesAreRefused(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "portal.db")
	s := Must(Open(ctx, path))
	Must(s.db.ExecContext(ctx, "PRAGMA user_version = 99"))
	Check(t, s.Close())
	if _, err := Open(ctx, path); err == nil || !strings.Contains(err.Error(), "upgrade routeproof") {
		t.Errorf("newer: %v", err)
	}
	Check(t, os.WriteFile(path, bytes.Repeat([]byte("junk"), 2000), 0o600))
	if _, err := Open(ctx, path); err == nil || !strings.Contains(err.Error(), "move it away") {
		t.Errorf("damaged: %v", err)
	}
}

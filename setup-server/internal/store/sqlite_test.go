package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// format1.db was written by a setup server of that format, and format1.json is the feed that it served.
func TestFormat1IsMigrated(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "portal.db")
	Check(t, os.WriteFile(path, Must(os.ReadFile("testdata/format1.db")), 0o600))
	var old portal.Feed
	Check(t, json.Unmarshal(Must(os.ReadFile("testdata/format1.json")), &old))
	s := Must(Open(ctx, path))
	defer s.Close()
	Check(t, s.Verify(ctx))

	page, held := Must(s.After(ctx, 0, 10, now)), Must(s.Holdings(ctx, "as64496", now))
	if len(old.Grants) != 2 || !slices.Equal(page.Grants, old.Grants) || page.Cursor != old.Cursor || s.Epoch != old.Epoch || s.SampleKey != old.SampleKey || !held[0].Installed || held[1].Installed {
		t.Fatalf("%+v, %+v", page, held)
	}
	if err := s.Issue(ctx, as("as64496"), 1000, []protocol.Grant{grant(101)}); !errors.Is(err, ErrQuota) {
		t.Errorf("the old grants must count: %v", err)
	}
	g := grant(100)
	g.Generation = old.Grants[0].Generation
	if issued := issue(t, s, "as64496", g); !slices.Equal(Must(s.After(ctx, old.Cursor, 10, now)).Grants, issued) || issued[0].Random != old.Grants[0].Random {
		t.Error("a running prover must get the next grant")
	}
}

// onDisk is all the bytes in a folder's files.
func onDisk(t *testing.T, dir string) (all []byte) {
	for _, entry := range Must(os.ReadDir(dir)) {
		if mode := Must(entry.Info()).Mode().Perm(); mode != 0o600 {
			t.Errorf("%s has mode %v", entry.Name(), mode)
		}
		all = append(all, Must(os.ReadFile(filepath.Join(dir, entry.Name())))...)
	}
	return all
}

func TestNoSecretLingersOnDisk(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	s := Must(Open(ctx, filepath.Join(dir, "portal.db")))
	defer s.Close()
	g, token, password := issue(t, s, "alice", grant(1))[0], invite(t, s, "alice", true), pki.NewSecret()
	Must(s.Join(ctx, as(""), token, password))
	if all := onDisk(t, dir); !bytes.Contains(all, g.Seed[:]) || bytes.Contains(all, token[:]) || bytes.Contains(all, password[:]) {
		t.Error("the seed must be stored, and the token and password must not")
	}
	Check(t, s.Turn(ctx, 8, time.Hour, g.Expires))
	if bytes.Contains(onDisk(t, dir), g.Seed[:]) {
		t.Error("an expired seed is still in a file")
	}
}

func TestARestoredBackupServesARunningProver(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "restored.db")
	s := Must(Open(ctx, filepath.Join(t.TempDir(), "portal.db")))
	defer s.Close()
	a := Must(s.Enroll(ctx, as(""), invite(t, s, "alice", false), pki.Pin{}, now))
	old, token := issue(t, s, "alice", grant(1))[0], invite(t, s, "bob", false)
	var backup bytes.Buffer
	Check(t, s.Backup(ctx, &backup))
	issue(t, s, "alice", grant(1), grant(1))
	Must(s.Enroll(ctx, as(""), token, pki.Pin{}, now))
	cursor := Must(s.After(ctx, 0, 10, now)).Cursor

	Check(t, os.WriteFile(path, backup.Bytes(), 0o600))
	restored := Must(Open(ctx, path))
	defer restored.Close()
	next := []protocol.Grant{grant(1)}
	Check(t, restored.Issue(ctx, Actor{Name: "alice", Now: now.Add(time.Second)}, 1, next))
	if Must(restored.Account(ctx, "alice")).Enrolment != a.Enrolment || bytes.Contains(backup.Bytes(), old.Seed[:]) || !slices.Equal(Must(restored.After(ctx, cursor, 10, now)).Grants, next) {
		t.Error("the backup must have the account and no seed, and number new grants above the prover's cursor")
	}
	wantError(t, errorOf(restored.Enroll(ctx, as(""), token, pki.Pin{1}, now)), "unknown here")
}

func TestADamagedFileIsRefusedAndLeftAlone(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "portal.db")
	s := Must(Open(ctx, path))
	for range 200 {
		issue(t, s, "alice", grant(1))
	}
	Check(t, s.Close())
	good := Must(os.ReadFile(path))
	junk := bytes.Repeat([]byte("junk"), 1024)
	for name, data := range map[string][]byte{
		"junk": junk, "cut short": good[:len(good)/2], "a page overwritten": slices.Concat(good[:len(good)-len(junk)], junk),
	} {
		Check(t, os.WriteFile(path, data, 0o600))
		s, err := Open(ctx, path)
		if err == nil {
			err = errors.Join(s.Verify(ctx), s.Close())
		}
		if wantError(t, err, "it is damaged, so move it away"); !bytes.Equal(Must(os.ReadFile(path)), data) {
			t.Errorf("%s: the file was changed", name)
		}
	}
}

package grantstore

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

var (
	now   = time.Unix(1e9, 0).UTC()
	terms = Terms{portal.Terms{ASN: 2, Sampling: 0.5, ReplyDelayMS: 1000}, "epoch", protocol.NewKey()}
)

func grant(life time.Duration) protocol.Grant {
	return protocol.Grant{Version: 1, ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: 5, Prover: 2, Predecessor: 1, ReturnPrefix: netip.MustParsePrefix("192.0.2.1/32"), Expires: now.Add(life)}
}

func reopen(t *testing.T, dir string, damaged bool, want ...protocol.Grant) *Store {
	t.Helper()
	s, gotTerms, got, err := Open(dir, 2)
	if (err != nil) != damaged || !slices.Equal(got, want) || len(want) > 0 && gotTerms != terms {
		t.Fatalf("%d grants, want %d: %v", len(got), len(want), err)
	}
	return s
}

func TestGrantsOutliveARestartButNotTheirExpiry(t *testing.T) {
	dir, a, b, c := t.TempDir(), grant(time.Hour), grant(time.Hour), grant(2*time.Hour)
	Check(t, reopen(t, dir, false).Keep(terms, []protocol.Grant{a, c}, now))
	s := reopen(t, dir, false, a, c)
	Check(t, s.Keep(terms, []protocol.Grant{a, b, c}, now))
	if lines := bytes.Count(Must(os.ReadFile(s.path(a.Expires.Unix()))), []byte("\n")); lines != 2 {
		t.Errorf("%d lines for two grants", lines)
	}
	Check(t, reopen(t, dir, false, a, b, c).Keep(terms, nil, a.Expires))
	Check(t, reopen(t, dir, false, c).Keep(Terms{Terms: terms.Terms, Epoch: "another database"}, nil, now))
	reopen(t, dir, false)
}

func TestDamageCostsOnlyTheGrantsThatItTouches(t *testing.T) {
	dir, a, b, c := t.TempDir(), grant(time.Hour), grant(time.Hour), grant(time.Hour)
	s := reopen(t, dir, false)
	Check(t, s.Keep(terms, []protocol.Grant{a, b, c}, now))
	path := s.path(a.Expires.Unix())
	data := bytes.Replace(Must(os.ReadFile(path)), []byte(`"count":5`), []byte(`"count":6`), 1)
	Check(t, os.WriteFile(path, data[:len(data)-9], 0o600))
	Check(t, reopen(t, dir, true, b).Keep(terms, []protocol.Grant{a, b, c}, now))
	reopen(t, dir, true, b, a, c)
}

func TestAFailedWriteIsTriedAgain(t *testing.T) {
	dir, g := filepath.Join(t.TempDir(), "absent"), grant(time.Hour)
	s := reopen(t, dir, false)
	if s.Keep(terms, []protocol.Grant{g}, now) == nil {
		t.Fatal("no error")
	}
	Check(t, os.Mkdir(dir, 0o700))
	Check(t, s.Keep(terms, nil, now))
	reopen(t, dir, false, g)
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(grant(time.Hour)))
	f.Fuzz(func(t *testing.T, line []byte) {
		if g, ok := decode[protocol.Grant](line); ok {
			if again, ok := decode[protocol.Grant](encode(g)); !ok || again.Seed != g.Seed {
				t.Fatalf("%+v", g)
			}
		}
	})
}

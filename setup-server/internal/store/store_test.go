package store

import (
	"errors"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/pgtest"
)

func TestMain(m *testing.M) {
	defer pgtest.Stop()
	m.Run()
}

var now = time.Unix(1e9, 0).UTC()

func as(name string) Actor { return Actor{Name: name, From: "192.0.2.9", Now: now} }

// onBoth runs a test on each database. Each call of open is another replica of the same one.
func onBoth(t *testing.T, test func(t *testing.T, open func() *Store)) {
	closing := func(t *testing.T, s *Store) *Store {
		t.Cleanup(func() { Check(t, s.Close()) })
		return s
	}
	t.Run("sqlite", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "odd ?#% name.db")
		test(t, func() *Store { return closing(t, Must(Open(t.Context(), path))) })
	})
	t.Run("postgres", func(t *testing.T) {
		source := pgtest.Database(t)
		test(t, func() *Store { return closing(t, Must(OpenPostgres(t.Context(), source))) })
	})
}

func grant(count uint32) protocol.Grant {
	return protocol.Grant{
		Version: 1, ID: protocol.NewGrantID(), Generation: 7, Seed: protocol.NewKey(), Count: count, Prover: 4_200_000_000, Predecessor: 4_200_000_001,
		ReturnPrefix: netip.MustParsePrefix("2001:db8::1/128"), Expires: now.Add(time.Hour),
	}
}

func issue(t *testing.T, s *Store, account string, grants ...protocol.Grant) []protocol.Grant {
	t.Helper()
	Check(t, s.Issue(t.Context(), as(account), 1000, grants))
	return grants
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestGrantsAreKeptReleasedAndErased(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		ctx, s := t.Context(), open()
		const account = "a'; DROP TABLE grants; --"
		issued := slices.Concat(issue(t, s, account, grant(600)), issue(t, s, "b", grant(600)))
		if err := s.Issue(ctx, as(account), 1000, []protocol.Grant{grant(400), grant(1)}); !errors.Is(err, ErrQuota) {
			t.Errorf("past the quota: %v", err)
		}

		again := open()
		first := Must(again.After(ctx, 0, 1, now))
		rest := Must(again.After(ctx, first.Cursor, 10, now))
		if !slices.Equal(slices.Concat(first.Grants, rest.Grants), issued) || !first.More || rest.More || again.Epoch != s.Epoch || again.SampleKey != s.SampleKey {
			t.Fatalf("another replica has %+v and %+v", first, rest)
		}
		if issued[0].Random != issued[1].Random || issued[0].Random == (protocol.Key{}) {
			t.Error("one generation needs one random value")
		}

		Check(t, again.MarkInstalled(ctx, rest.Cursor, []uint32{1}))
		Check(t, again.MarkInstalled(ctx, first.Cursor, []uint32{1, 4_200_000_001}))
		if mine, others := Must(s.Holdings(ctx, account, now)), Must(s.Holdings(ctx, "b", now)); len(mine) != 1 || !mine[0].Installed || others[0].Installed {
			t.Errorf("only the first is installed: %+v, %+v", mine, others)
		}

		Check(t, s.Turn(ctx, 8, time.Minute, issued[0].Expires))
		var generations string
		Check(t, s.reads.QueryRowContext(ctx, `SELECT min(number) || '-' || max(number) FROM generations`).Scan(&generations))
		if left := Must(s.After(ctx, 0, 10, now)); len(left.Grants) > 0 || left.Cursor != rest.Cursor || generations != "8-9" || len(Must(s.Audit(ctx, "", 10))) > 0 {
			t.Errorf("after expiry: %+v, generations %s", left, generations)
		}
		issue(t, s, account, grant(1000))
	})
}

func TestReplicasKeepToTheQuotaAndTheFeedSkipsNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		ctx, replicas := t.Context(), make([]*Store, 3)
		var all sync.WaitGroup
		for i := range replicas {
			if replicas[i] = open(); i > 0 && replicas[i].Epoch != replicas[0].Epoch {
				t.Fatal("two epochs")
			}
		}
		var granted, busy atomic.Int64
		busy.Store(30)
		for i := range 30 {
			all.Go(func() {
				defer busy.Add(-1)
				for j := range 20 {
					if err := replicas[i%3].Issue(ctx, as(string(rune('a'+j))), 1000, []protocol.Grant{grant(70)}); err == nil {
						granted.Add(1)
					} else if !errors.Is(err, ErrQuota) {
						t.Error(err)
					}
				}
			})
		}
		fed, page := 0, Page{}
		for last := false; !last || page.More; time.Sleep(time.Millisecond) {
			last = busy.Load() == 0
			page = Must(replicas[fed%3].After(ctx, page.Cursor, 50, now))
			fed += len(page.Grants)
		}
		all.Wait()
		if usage := Must(replicas[0].Usage(ctx, now)); granted.Load() != 20*14 || fed != 20*14 || usage["a"] != 980 {
			t.Errorf("%d granted and %d fed, want 14 for each of 20 accounts: %v", granted.Load(), fed, usage)
		}
	})
}

func TestAFailingWriteSparesItsBatch(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		s := open()
		var batch []job
		for _, statement := range []string{`SELECT 1`, `SELECT * FROM absent`, `SELECT 1`} {
			batch = append(batch, job{func(tx *tx) error {
				tx.audit(as("a"), "test", "a", statement)
				tx.exec(statement)
				return nil
			}, make(chan error, 1)})
		}
		jobs := slices.Clone(batch)
		s.commit(batch)
		if <-jobs[0].done != nil || <-jobs[1].done == nil || <-jobs[2].done != nil || len(Must(s.Audit(t.Context(), "a", 10))) != 2 {
			t.Errorf("%+v", Must(s.Audit(t.Context(), "a", 10)))
		}
	})
}

func TestADamagedSeedIsDroppedNotFed(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		ctx, s := t.Context(), open()
		issued := issue(t, s, "a", grant(1), grant(2))
		issued[0].Seed[31] ^= 1
		Must(s.writes.ExecContext(ctx, `UPDATE grants SET seed = $1 WHERE count = 1`, issued[0].Seed[:]))
		if page, held := Must(s.After(ctx, 0, 10, now)), Must(s.Holdings(ctx, "a", now)); page.Damaged != 1 || !slices.Equal(page.Grants, issued[1:]) || len(held) != 1 {
			t.Errorf("%+v, and the verifier is told of %+v", page, held)
		}
	})
}

func TestANewerFormatOrAnotherPortalIsRefused(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		ctx, s := t.Context(), open()
		Check(t, errors.Join(s.Claim(ctx, "ours"), open().Claim(ctx, "ours")))
		wantError(t, s.Claim(ctx, "theirs"), "another asn or authority")
		Must(s.writes.ExecContext(ctx, strings.Replace(s.setVersion, "%d", "99", 1)))
		wantError(t, s.write(ctx, s.prepare), "format 99, and this build reads up to")
	})
}

func TestPostgresErrorsHideThePassword(t *testing.T) {
	for source, want := range map[string]string{
		"postgres://u:hunter2@[::1/db":                 "is not a PostgreSQL URL",
		"postgres://u:hunter2@/db?host=" + t.TempDir(): "that PostgreSQL runs",
	} {
		_, err := OpenPostgres(t.Context(), source)
		if wantError(t, err, want); strings.Contains(err.Error(), "hunter2") {
			t.Error(err)
		}
	}
}

package setupserver

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/pgtest"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestReplicasServeAsOne(t *testing.T) {
	t.Parallel()
	source, ctx := pgtest.Database(t), t.Context()
	text := enrolling + fmt.Sprintf("database = %q\n", source)
	a, b := start(t, text), start(t, text)
	b.ahead.Store(int64(5 * time.Minute))
	token := a.invite(portal.Offer{Name: "alice", Limits: portal.Limits{ReturnPrefixes: home.ReturnPrefixes, Quota: 10 * int64(request.Count)}})
	Must(portal.Enroll(ctx, token, b.url, b.path("alice.pem")))
	alice := []*portal.Client{a.holding(b.path("alice.pem")), b.holding(b.path("alice.pem"))}
	runProver(t, a.enrolled("east", config.Prover, portal.Limits{}))
	stopWest := runProver(t, b.enrolled("west", config.Prover, portal.Limits{}))

	var all sync.WaitGroup
	var granted atomic.Int32
	for i := range 30 {
		all.Go(func() {
			if _, err := alice[i%2].Grant(ctx, request); err == nil {
				granted.Add(1)
			} else {
				wantError(t, err, "more than its quota")
			}
		})
	}
	if all.Wait(); granted.Load() != 10 {
		t.Errorf("%d grants from a quota of 10", granted.Load())
	}
	bothSay := func(what string, holds func(portal.Status) bool) {
		t.Helper()
		for _, client := range alice {
			eventually(t, what, func() bool { s, err := client.Status(ctx); return err == nil && holds(s) })
		}
	}
	served := func(s portal.Status) bool {
		return s.ProversOnline == 2 && len(s.Unwatched) == 0 && len(s.Grants) == 10 && !slices.ContainsFunc(s.Grants, func(g portal.GrantState) bool { return !g.Installed })
	}
	bothSay("both routers to hold every grant", served)

	// The database drops every connection, as in a restart.
	pgtest.Exec(t, source, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`)
	bothSay("the replicas to connect again", served)
	stopWest()
	bothSay("west's absence", func(s portal.Status) bool { return s.ProversOnline == 1 && slices.Equal(s.Unwatched, []uint32{64497}) })

	b.stop()
	runProver(t, a.holding(b.path("west.pem")))
	alice = alice[:1]
	bothSay("west to move to the other replica", served)

	path := prepare(t, t.TempDir(), text, "127.0.0.1:1")
	Check(t, os.WriteFile(path[:len(path)-len("portal.toml")]+"authority.pem", Must(Must(pki.NewAuthority("other", day)).Bundle()), 0o600))
	wantError(t, errorOf(Must(LoadConfig(path)).openStore(ctx)), "another asn or authority")
}

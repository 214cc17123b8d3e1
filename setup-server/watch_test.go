package setupserver

import (
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/sys/clock"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/pgtest"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// follow runs a verifier that polls once, and then only watches. It returns when its request has arrived.
func (p *testPortal) follow(client *portal.Client) *grants.Issuer {
	ctx, zero := p.t.Context(), time.Now()
	eventually(p.t, "a prover", func() bool { return Must(client.Status(ctx)).ProversOnline > 0 })
	issuer := grants.NewIssuer(64498, nil)
	issuer.Connect(client, 0)
	f := grants.NewFollower(issuer, request.ReturnPrefix.Addr(), grants.Clock{Wall: time.Now, Monotonic: func() time.Duration { return time.Since(zero) }, Sleep: clock.Sleep}, slog.New(slog.DiscardHandler))
	f.Follow(ctx)
	var running sync.WaitGroup
	running.Go(func() { f.Watch(ctx) })
	p.t.Cleanup(running.Wait)
	eventually(p.t, "the watch", p.watchers.some.Load)
	return issuer
}

func TestAVerifierAtRestHearsWhoStops(t *testing.T) {
	t.Parallel()
	p := start(t, byHand)
	stopEast := runProver(t, p.as("east"))
	issuer := p.follow(p.as("alice"))
	stopEast()
	Check(t, p.as("east").Leave(t.Context()))
	eventually(t, "the prover's last word", func() bool { return issuer.TakeNews().Offline })
	if issuer.TakeNews().Stopping {
		t.Error("the portal is not stopping")
	}

	p = start(t, byHand)
	runProver(t, p.as("east"))
	issuer = p.follow(p.as("alice"))
	p.stop()
	eventually(t, "the portal's last word", func() bool { return issuer.TakeNews().Stopping })
}

func TestAReplicaThatStopsSaysNothing(t *testing.T) {
	t.Parallel()
	text := byHand + fmt.Sprintf("database = %q\n", pgtest.Database(t))
	a, b := start(t, text), start(t, text)
	stopEast := runProver(t, a.as("east"))
	ofA, ofB := a.follow(a.as("alice")), b.follow(b.as("bob"))
	stopEast()
	eventually(t, "news from the other replica", func() bool { return ofB.TakeNews().Offline && ofA.TakeNews().Offline })

	b = start(t, text)
	answer := make(chan portal.Health)
	go func() { h, _ := b.as("bob").Watch(t.Context(), portal.Health{}); answer <- h }()
	eventually(t, "the watch", b.watchers.some.Load)
	if b.stop(); (<-answer).Stopping {
		t.Error("it spoke for the others")
	}
}

// A prover that is killed hangs up, and its portal may be killed a moment later.
func TestOnlyAProversOwnWordIsPassedOnAtOnce(t *testing.T) {
	for phase := time.Millisecond; phase < settleTime; phase += settleTime / 4 {
		synctest.Test(t, func(t *testing.T) {
			ctx, s := t.Context(), &server{fleet: &fleet{roster: decodeRoster(nil)}}
			go s.followHealth(ctx)
			beat := Must(s.fleet.heartbeat(ctx, "east", portal.FeedRequest{}))
			time.Sleep(3*settleTime + phase)
			hungUp, changed := time.Now(), s.watchers.changed.next()
			s.fleet.hangUp(ctx, "east", beat.at)
			if clock.Pause(ctx, time.Minute, changed); time.Since(hungUp) < settleTime || time.Since(hungUp) > 2*settleTime {
				t.Errorf("a hang-up was passed on after %v", time.Since(hungUp))
			}

			Must(s.fleet.heartbeat(ctx, "east", portal.FeedRequest{}))
			time.Sleep(3 * settleTime)
			left, changed := time.Now(), s.watchers.changed.next()
			Must(s.leave(new(http.Request), caller{Account: store.Account{Account: portal.Account{Name: "east"}}}))
			if clock.Pause(ctx, time.Minute, changed); time.Since(left) > 0 {
				t.Errorf("its word was passed on after %v", time.Since(left))
			}
		})
	}
}

func TestARestartForgetsNoRouterThatIsDown(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, byHand), t.Context()
	Must(p.as("alice").Grant(ctx, request))
	// Received stays at zero, so that the portal answers without waiting.
	beat := func(name string, installed int64, neighbor uint32) portal.Feed {
		return Must(p.as(name).Feed(ctx, portal.FeedRequest{Epoch: p.store.Epoch, Installed: installed, Neighbors: []uint32{neighbor}}))
	}
	want := func(when string, online int, unwatched ...uint32) {
		t.Helper()
		if s := Must(p.as("alice").Status(ctx)); s.ProversOnline != online || !slices.Equal(s.Unwatched, unwatched) {
			t.Errorf("%s: %d online, %v unwatched", when, s.ProversOnline, s.Unwatched)
		}
	}
	cursor := beat("east", 0, 64510).Cursor
	beat("east", cursor, 64510)
	beat("west", cursor, 64497)
	want("at first", 2)

	// A copy of a running portal's files is what kill -9 leaves.
	killed := t.TempDir()
	Check(t, os.CopyFS(killed, os.DirFS(p.dir)))
	p = startAt(t, killed, "127.0.0.1:0", byHand)
	want("before any router calls", 0, 64497)
	beat("east", cursor, 64510)
	want("with west down", 1, 64497)
	beat("west", 0, 64497)
	want("with west back, and its grants not yet installed", 1, 64497)
	beat("west", cursor, 64497)
	want("with west able to answer", 2)

	p.stop()
	Check(t, os.WriteFile(p.path("state/neighbors.json"), []byte("{"), 0o600))
	if logs := startAt(t, killed, "127.0.0.1:0", byHand).stop(); !strings.Contains(logs, "neighbors.json cannot be read") {
		t.Errorf("with a damaged file:\n%s", logs)
	}
}

func TestAProverBehindTheBorderServesEveryPredecessor(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, enrolling), t.Context()
	east, alice := p.enrolled("east", config.Prover, portal.Limits{}), p.enrolled("alice", config.Verifier, home)
	in := portal.FeedRequest{BehindBorder: true}
	Must(east.Feed(ctx, in))
	Must(alice.Grant(ctx, request))
	feed := Must(east.Feed(ctx, in))
	in.Epoch, in.Installed = feed.Epoch, feed.Cursor
	Must(east.Feed(ctx, in))
	if s := Must(alice.Status(ctx)); !feed.BehindBorder || !s.Grants[0].Installed || len(s.Unwatched) > 0 {
		t.Errorf("%+v", s)
	}
	Check(t, east.Leave(ctx))
	if s := Must(alice.Status(ctx)); !slices.Equal(s.Unwatched, []uint32{request.Predecessor}) {
		t.Errorf("once it has stopped: %+v", s)
	}
}

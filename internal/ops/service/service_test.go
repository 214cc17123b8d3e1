package service

import (
	"context"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A bench is a supervised daemon under a clock that only sleeping moves.
type bench struct {
	ctx  context.Context
	log  *slog.Logger
	sent chan string
}

func supervised(t *testing.T, test func(*testing.T, bench)) {
	synctest.Test(t, func(t *testing.T) {
		sent := make(chan string, 1000)
		s := &supervisor{send: func(state string) { sent <- state }, log: slog.New(slog.DiscardHandler), watchdog: true}
		ctx, handler := s.start(t.Context(), slog.NewTextHandler(new(strings.Builder), nil))
		test(t, bench{ctx, slog.New(handler), sent})
	})
}

// pass lets seconds go by while some loops beat, and returns what systemd was told.
func (b bench) pass(seconds int, beating ...*Pulse) (told string) {
	for range seconds {
		for _, p := range beating {
			p.Beat()
		}
		time.Sleep(time.Second)
		synctest.Wait()
	}
	for len(b.sent) > 0 {
		told += <-b.sent + "\n"
	}
	return told
}

func want(t *testing.T, told, text string, present bool) {
	t.Helper()
	if strings.Contains(told, text) != present {
		t.Errorf("%q present should be %v in:\n%s", text, present, told)
	}
}

func TestOneStalledLoopStarvesTheWatchdog(t *testing.T) {
	supervised(t, func(t *testing.T, b bench) {
		brief, end := context.WithCancel(b.ctx)
		engine, alerts := Watch(b.ctx, "engine"), Watch(b.ctx, "alerts")
		Watch(brief, "ended")
		end()
		b.log.Info("ready")
		if told := b.pass(30, engine, alerts); strings.Count(told, "WATCHDOG=1") != 30 {
			t.Errorf("while healthy:\n%s", told)
		}
		want(t, b.pass(11, engine), "STATUS=stalled: alerts", true)
		want(t, b.pass(30, engine), "WATCHDOG", false)
		want(t, b.pass(1, engine, alerts), "STATUS=ready\nWATCHDOG=1", true)
	})
}

func TestWaitingForThePortalIsNoFailureToStart(t *testing.T) {
	supervised(t, func(t *testing.T, b bench) {
		want(t, b.pass(60), "READY", false) // nothing runs yet
		responder := Watch(b.ctx, "responder")
		b.log.With("asn", 1).Warn("the portal is unreachable")
		want(t, b.pass(4, responder), "READY", false)
		told := b.pass(3, responder)
		want(t, told, "READY=1\nSTATUS=not ready yet; last warning", true)
		want(t, told, "the portal is unreachable", true)
		b.log.Info("ready")
		want(t, b.pass(0), "STATUS=ready\n", true)
	})
}

func TestLogTextGivesNoCommands(t *testing.T) {
	supervised(t, func(t *testing.T, b bench) {
		b.log.Error("refused", "error", "x\nREADY=1\x00"+strings.Repeat("y", 9000))
		if told := b.pass(0); strings.Count(told, "\n") != 1 || len(told) > 400 || !strings.Contains(told, "refused: x READY=1 y") {
			t.Errorf("told %q", told)
		}
	})
}

func TestSocket(t *testing.T) {
	t.Chdir(t.TempDir()) // a socket's path is short
	path := filepath.Join(".", "notify")
	systemd := Must(net.ListenPacket("unixgram", path))
	defer systemd.Close()
	Check(t, systemd.SetDeadline(time.Now().Add(time.Minute)))
	t.Setenv("NOTIFY_SOCKET", path)
	ctx, stop := context.WithCancel(t.Context())
	_, handler := Supervise(ctx, slog.NewTextHandler(t.Output(), nil))
	slog.New(handler).Info("ready")
	stop()
	for _, want := range []string{"READY=1\nSTATUS=ready", "STOPPING=1"} {
		got := make([]byte, 100)
		if n, _, err := systemd.ReadFrom(got); string(got[:n]) != want {
			t.Errorf("got %q, %v; want %q", got[:n], err, want)
		}
	}
	if os.Getenv("NOTIFY_SOCKET") != "" {
		t.Error("children would inherit the socket")
	}
}

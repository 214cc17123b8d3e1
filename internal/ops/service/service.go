package service

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// lookEvery is how often the loops are looked at, and the watchdog fed.
	lookEvery = time.Second
	// stalledAfter is how long a loop may go without a beat before the watchdog is no longer fed.
	stalledAfter = 10 * time.Second
	// patience is how long a daemon whose loops turn may take to say "ready". After
	// that it waits for something outside, such as its portal, and must neither hold
	// up the boot nor be killed for it.
	patience = 5 * time.Second
)

// A supervisor is the daemon's side of the sd_notify protocol.
type supervisor struct {
	send     func(state string)
	log      *slog.Logger
	watchdog bool
	pulses   pulses

	mu      sync.Mutex
	started bool // systemd has been told
	ready   bool // the daemon has said so
	turning time.Time
	stalled bool
	trouble string // the latest warning
}

// Supervise returns the context and the log handler for a daemon to run with.
// They carry its pulses and its "ready" line to systemd, until ctx ends.
func Supervise(ctx context.Context, handler slog.Handler) (context.Context, slog.Handler) {
	socket := &net.UnixAddr{Name: os.Getenv("NOTIFY_SOCKET"), Net: "unixgram"}
	if socket.Name == "" {
		return ctx, handler
	}
	pid := os.Getenv("WATCHDOG_PID")
	s := &supervisor{log: slog.New(handler), watchdog: os.Getenv("WATCHDOG_USEC") != "" && (pid == "" || pid == strconv.Itoa(os.Getpid()))}
	var complain sync.Once
	s.send = func(state string) {
		if err := notify(socket, state); err != nil {
			complain.Do(func() { s.log.Warn("systemd cannot be told how this daemon is doing", "error", err.Error()) })
		}
	}
	// The commands that alerts run must not speak for the daemon.
	for _, name := range []string{"NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"} {
		_ = os.Unsetenv(name) // fails only for a malformed name
	}
	dropAmbient()
	return s.start(ctx, handler)
}

// notify connects each time, as systemd makes its socket anew when it is upgraded.
func notify(socket *net.UnixAddr, state string) error {
	conn, err := net.DialUnix(socket.Net, nil, socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err = conn.SetWriteDeadline(time.Now().Add(time.Second)); err == nil {
		_, err = conn.Write([]byte(state))
	}
	return err
}

func (s *supervisor) start(ctx context.Context, handler slog.Handler) (context.Context, slog.Handler) {
	go func() {
		tick := time.NewTicker(lookEvery)
		defer tick.Stop()
		for {
			select {
			case <-ctx.Done():
				s.send("STOPPING=1")
				return
			case <-tick.C:
				s.look(time.Now())
			}
		}
	}()
	return context.WithValue(ctx, pulsesKey{}, &s.pulses), relay{handler, s}
}

func (s *supervisor) look(now time.Time) {
	name, silent := s.pulses.slowest(now)
	s.mu.Lock()
	defer s.mu.Unlock()
	if silent >= stalledAfter {
		if !s.stalled {
			s.send("STATUS=stalled: " + name)
			s.log.Error("a loop has stalled, and systemd restarts the daemon unless it recovers", "loop", name)
		}
		s.stalled = true
		return
	}
	if s.stalled {
		s.stalled = false
		s.send(s.status())
	}
	if name != "" && s.turning.IsZero() {
		s.turning = now
	}
	if !s.started && name != "" && now.Sub(s.turning) >= patience {
		s.started = true
		s.send("READY=1\n" + s.status())
	}
	if s.watchdog {
		s.send("WATCHDOG=1")
	}
}

// status is the line that "systemctl status" shows.
func (s *supervisor) status() string {
	state := "not ready yet"
	if s.ready {
		state = "ready"
	}
	if s.trouble != "" {
		state += "; " + s.trouble
	}
	return "STATUS=" + state
}

func (s *supervisor) logged(r slog.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case r.Message == "ready":
		s.started, s.ready, s.trouble = true, true, ""
		s.send("READY=1\n" + s.status())
	case r.Message == "reloaded":
		s.trouble = ""
		s.send(s.status())
	case r.Level >= slog.LevelWarn:
		text := r.Message
		r.Attrs(func(a slog.Attr) bool {
			if a.Key == "error" {
				text += ": " + a.Value.String()
			}
			return true
		})
		// A peer may have written the text, and a new line would begin a new command.
		s.trouble = fmt.Sprintf("last warning, %s: %.300s", r.Time.Format(time.Stamp), strings.Join(strings.Fields(strings.ReplaceAll(text, "\x00", " ")), " "))
		s.send(s.status())
	}
}

// A relay shows the supervisor each line of the log.
type relay struct {
	slog.Handler
	to *supervisor
}

func (h relay) Handle(ctx context.Context, r slog.Record) error {
	err := h.Handler.Handle(ctx, r)
	if r.Level >= slog.LevelInfo {
		h.to.logged(r)
	}
	return err
}

func (h relay) WithAttrs(attrs []slog.Attr) slog.Handler {
	return relay{h.Handler.WithAttrs(attrs), h.to}
}
func (h relay) WithGroup(name string) slog.Handler { return relay{h.Handler.WithGroup(name), h.to} }

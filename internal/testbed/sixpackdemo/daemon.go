package sixpackdemo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"
)

// patience is how long anything may take.
const patience = time.Minute

// Await polls until a condition holds.
func Await(ctx context.Context, what string, done func() bool) error {
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if err := ctx.Err(); err != nil {
			return err
		} else if time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s", what)
		}
	}
	return nil
}

// A Record is what we read of a daemon's log line.
type Record struct {
	Msg, Listen, Member, Reason, Error string
	MetricsListen                      string `json:"metrics_listen"`
}

// A Daemon is a real server or proxy, run in this process from a real file.
type Daemon struct {
	// Path is its configuration file, and Listen its address.
	Path, Listen string
	// Reload is SIGHUP.
	Reload func() error
	Stop   func()

	mu  sync.Mutex
	log []Record
}

// Write takes one line of the log.
func (d *Daemon) Write(line []byte) (int, error) {
	var r Record
	err := json.Unmarshal(line, &r)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.log = append(d.log, r)
	return len(line), err
}

// Logged returns the lines so far that match.
func (d *Daemon) Logged(match func(Record) bool) []Record {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(d.log), func(r Record) bool { return !match(r) })
}

// Says matches a message.
func Says(msg string) func(Record) bool { return func(r Record) bool { return r.Msg == msg } }

// Start writes a configuration file, and returns once its daemon is ready.
func Start[C any](ctx context.Context, path, text string, load func(string) (C, error), run func(context.Context, C, <-chan C, *slog.Logger) error) (*Daemon, error) {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return nil, err
	}
	cfg, err := load(path)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	reloads, done := make(chan C), make(chan struct{})
	d := &Daemon{Path: path, Stop: func() { cancel(nil); <-done }}
	d.Reload = func() error {
		next, err := load(path)
		if err == nil {
			select {
			case reloads <- next:
			case <-done:
				err = errors.New("the daemon has stopped")
			}
		}
		return err
	}
	go func() {
		defer close(done)
		cancel(run(ctx, cfg, reloads, slog.New(slog.NewJSONHandler(d, nil))))
	}()
	if err := Await(ctx, path, func() bool { return len(d.Logged(Says("ready"))) > 0 }); err != nil {
		d.Stop()
		return nil, context.Cause(ctx)
	}
	d.Listen = d.Logged(Says("ready"))[0].Listen
	return d, nil
}

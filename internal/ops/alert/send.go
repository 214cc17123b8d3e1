package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/syslog"
	"os/exec"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
)

const sendTimeout = 15 * time.Second

// Send delivers one notice, once. Its errors never hold a URL's path or a password.
func (o Output) Send(ctx context.Context, a status.Alert) (err error) {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	switch o.Type {
	case Webhook:
		err = post(ctx, o, "", a)
	case Slack:
		err = post(ctx, o, "", slackMessage(a))
	case Alertmanager:
		err = post(ctx, o, "/api/v2/alerts", alertmanagerMessage(a, time.Now()))
	case Email:
		err = o.mail(ctx, a)
	case Syslog:
		err = o.syslog(a)
	case Command:
		err = o.run(ctx, a)
	}
	if err != nil {
		return fmt.Errorf("deliver to %s: %w", o.Name, err)
	}
	return nil
}

func (o Output) syslog(a status.Alert) error {
	network, priority := "udp", syslog.LOG_NOTICE
	if o.Server == "" {
		network = ""
	}
	if a.Status == status.Firing {
		priority = syslog.LOG_ERR
	}
	w, err := syslog.Dial(network, string(o.Server), syslog.LOG_DAEMON|priority, "routeproof")
	if err != nil {
		return fmt.Errorf("%w; check server, or that this machine runs a syslog", err)
	}
	defer w.Close()
	line := a.Title()
	for _, row := range a.Details() {
		line += fmt.Sprintf(" %s=%q", row[0], row[1])
	}
	_, err = w.Write([]byte(strings.Join(strings.Fields(line), " ")))
	return err
}

// run gives the notice to a program as JSON on standard input. No shell sees it.
func (o Output) run(ctx context.Context, a status.Alert) error {
	event, err := json.Marshal(a)
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, o.Command[0], o.Command[1:]...)
	cmd.Stdin, cmd.WaitDelay = bytes.NewReader(append(event, '\n')), time.Second
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("%s: %w; run it by hand with a notice on standard input", o.Command[0], errors.Join(err, ctx.Err()))
	}
	return nil
}

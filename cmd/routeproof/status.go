package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

func statusCommand() *cobra.Command {
	var address string
	cmd := &cobra.Command{
		Use: "status", Short: "Show the routes, provers and verdicts of a running verifier", Args: cobra.NoArgs,
		Long:    "Show the routes, provers and verdicts of a running verifier, worst first.\nThe exit status is 0 whenever the status could be read, whatever it says.",
		Example: "  routeproof status --watch\n  routeproof status --json | jq '.routes[].state'",
	}
	watch := watchFlag(cmd)
	cmd.Flags().StringVar(&address, "address", status.DefaultAddress, "the verifier's status_listen")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		return showStatus(cmd, *watch, func(ctx context.Context) (status.Status, error) { return status.Fetch(ctx, address, nil) })
	})
	return cmd
}

func watchFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().BoolP("watch", "w", false, "show it again every second, until interrupted")
}

func showStatus(cmd *cobra.Command, watch bool, fetch func(context.Context) (status.Status, error)) error {
	if watch && wantsJSON(cmd) {
		return config.Errorf("--json prints one document; leave out --watch")
	}
	s, err := fetch(cmd.Context())
	if err != nil {
		return err
	}
	if !watch {
		return show(cmd, s, s.Text())
	}
	for cmd.Context().Err() == nil {
		text := s.Text()
		if err != nil {
			text = err.Error() + "\n" // never the last verdict, which may no longer hold
		}
		if _, err := fmt.Fprint(cmd.OutOrStdout(), fitScreen(time.Now().Format(time.TimeOnly)+"\n"+text+"\n")); err != nil {
			return err
		}
		if clock.Sleep(cmd.Context(), time.Second) {
			s, err = fetch(cmd.Context())
		}
	}
	return nil
}

// fitScreen makes text replace a terminal's screen, keeping its top: that is
// where the worst routes are.
func fitScreen(text string) string {
	width, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || width == 0 {
		return text
	}
	out := "\x1b[H\x1b[J"
	for line := range strings.Lines(text) {
		if height -= 1 + max(0, len(line)-2)/width; height < 2 {
			return out + "…\n"
		}
		out += line
	}
	return out
}

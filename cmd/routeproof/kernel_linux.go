package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/testbed/demo"
	"github.com/routeproof/routeproof/prover"
	"github.com/routeproof/routeproof/verifier"
)

// kernelCommands are those that need Linux.
func kernelCommands() []*cobra.Command {
	return []*cobra.Command{
		demoCommand(), labCommand(), replayCommand(), loadgenCommand(), benchCommand(), detachCommand(), doctorCommand(),
		daemonCommand(config.Verifier, "The daemon that verifies routes", verifier.LoadConfig, runVerifier),
		daemonCommand(config.Prover, "The daemon that answers probes", prover.LoadConfig, prover.Run),
	}
}

// runVerifier trades some processor time for memory: most of a verifier's heap
// is a routing table that stays, so the default would nearly double it.
func runVerifier(ctx context.Context, cfg *verifier.Config, reloads <-chan *verifier.Config, log *slog.Logger) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(30)
	}
	return verifier.Run(ctx, cfg, reloads, log)
}

// outliveReader keeps a closed pipe, as from "| head", from ending a command
// before it has cleaned up.
func outliveReader() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use: "demo", Short: "Watch a route get verified, diverted and restored", Args: cobra.NoArgs,
		Long:    "Build a lab, show a healthy route, divert it, show the alert and the recovery, and clean up.\nThe machine's own interfaces are not touched. The exit status is 0 only if all of that happened.",
		Example: "  sudo routeproof demo",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			outliveReader()
			out := os.Stdout
			if wantsJSON(cmd) {
				out = os.Stderr
			}
			result, err := demo.Run(cmd.Context(), out, term.IsTerminal(int(out.Fd())))
			if err != nil {
				return err
			}
			return show(cmd, result, "")
		}),
	}
}

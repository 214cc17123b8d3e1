package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/service"
	"github.com/routeproof/routeproof/internal/trust/onboard"
	"github.com/routeproof/routeproof/prover"
	"github.com/routeproof/routeproof/verifier"
)

// A runner is a daemon. It runs until ctx ends, and puts each reloaded configuration in force.
type runner[C fmt.Stringer] = func(ctx context.Context, cfg C, reloads <-chan C, log *slog.Logger) error

// loaders read each role's file for check-config. Defining a daemon adds its own.
var loaders = map[string]func(string) (fmt.Stringer, error){
	// These two can be checked even where they cannot run.
	config.Verifier: loader(verifier.LoadConfig),
	config.Prover:   loader(prover.LoadConfig),
}

func loader[C fmt.Stringer](load func(string) (C, error)) func(string) (fmt.Stringer, error) {
	return func(path string) (fmt.Stringer, error) { return load(path) }
}

// daemonCommand returns "ROLE run".
func daemonCommand[C fmt.Stringer](role, short string, load func(string) (C, error), run runner[C]) *cobra.Command {
	cmd := daemon(role, "run", "Run the "+role+" until it is stopped", load, run)
	return group(role, short, cmd.Example, cmd)
}

// daemon returns the command that runs a role: "run" in "spider run", or "member"
// in "sixpack member" for the role sixpack-member.
func daemon[C fmt.Stringer](role, use, short string, load func(string) (C, error), run runner[C]) *cobra.Command {
	var path string
	var verbose bool
	loaders[role] = loader(load)
	cmd := &cobra.Command{
		Use: use, Short: short, Args: cobra.NoArgs,
		Example: fmt.Sprintf("  routeproof %s %s -c %s", strings.TrimSuffix(role, "-"+use), use, onboard.DefaultPath(role)),
		Long:    short + ". It logs to standard error, with --json as JSON lines.\nSIGHUP reloads the configuration; a bad file leaves the old one in force.",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			cfg, err := load(path)
			if err != nil {
				return err
			}
			options := new(slog.HandlerOptions)
			if verbose {
				options.Level = slog.LevelDebug
			}
			var handler slog.Handler = slog.NewTextHandler(cmd.ErrOrStderr(), options)
			if wantsJSON(cmd) {
				handler = slog.NewJSONHandler(cmd.ErrOrStderr(), options)
			}
			ctx, handler := service.Supervise(cmd.Context(), handler)
			log := slog.New(handler)
			return run(ctx, cfg, reloadOnHangup(ctx, log, func() (C, error) { return load(path) }), log)
		}),
	}
	cmd.Flags().StringVarP(&path, "config", "c", onboard.DefaultPath(role), "configuration file")
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "log more")
	return cmd
}

// reloadOnHangup makes SIGHUP load the configuration again, rather than end the process.
func reloadOnHangup[C any](ctx context.Context, log *slog.Logger, load func() (C, error)) <-chan C {
	hangups, reloads := make(chan os.Signal, 1), make(chan C)
	signal.Ignore(syscall.SIGHUP)
	signal.Notify(hangups, syscall.SIGHUP)
	go func() {
		for range hangups {
			cfg, err := load()
			if err != nil {
				config.LogReload(log, err)
				continue
			}
			select {
			case reloads <- cfg:
			case <-ctx.Done():
				return
			}
		}
	}()
	return reloads
}

func checkConfigCommand() *cobra.Command {
	return &cobra.Command{
		Use: "check-config FILE", Short: "Validate a daemon's configuration file", Args: cobra.ExactArgs(1),
		Long:    "Validate a daemon's configuration file, and the certificates that it names.\nInterfaces and portals are left for the daemon to check, so this works on any machine.",
		Example: "  routeproof check-config /etc/routeproof/verifier.toml",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			file, err := config.Open(args[0])
			if err != nil {
				return err
			}
			cfg, err := loadAny(file)
			if err != nil {
				return err
			}
			return show(cmd, struct {
				Valid   bool   `json:"valid"`
				Role    string `json:"role"`
				Summary string `json:"summary"`
			}{true, file.Role, cfg.String()}, fmt.Sprintf("valid: %s\n", cfg))
		}),
	}
}

func loadAny(file *config.File) (fmt.Stringer, error) {
	load, ok := loaders[file.Role]
	if !ok {
		return nil, config.Errorf("%s configures a %s, which this build does not have; check it on a Linux machine", file.Path, file.Role)
	}
	return load(file.Path)
}

// Routeproof verifies that packets follow the paths that BGP advertises.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// The exit statuses.
const (
	exitDone = iota
	exitFailed
	exitUsage
)

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()

	cmd, err := newRoot().ExecuteContextC(ctx)
	var failed failure
	switch {
	case err == nil:
		return exitDone
	case !errors.As(err, &failed):
		fmt.Fprintf(os.Stderr, "routeproof: %v\nSee \"%s --help\".\n", err, cmd.CommandPath())
		return exitUsage
	}
	fmt.Fprintf(os.Stderr, "routeproof: %v\n", err)
	if errors.As(err, new(config.Error)) {
		return exitUsage
	}
	return exitFailed
}

func newRoot() *cobra.Command {
	root := group("routeproof", "Verify that packets follow the paths that BGP advertises", "  sudo routeproof demo",
		statusCommand(), planCommand(), simCommand(), ribCommand(), alertCommand(), checkConfigCommand(), manualCommand(), versionCommand())
	root.AddCommand(slices.Concat(kernelCommands(), portalCommands(), spiderCommands(), pvrCommands(), sixpackCommands())...)
	addVerifierImport(root)
	root.SilenceErrors, root.SilenceUsage = true, true
	root.Version = buildVersion().Version
	root.PersistentFlags().Bool("json", false, "print the result as one JSON document")
	return root
}

// A failure is an error from a command's work. Any other is cobra's, about usage.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// action marks the errors of a command's work.
func action(work func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := work(cmd, args); err != nil {
			return failure{err}
		}
		return nil
	}
}

// group returns a command that only holds others.
func group(name, short, example string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Example: example, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				cmd.PrintErr(cmd.UsageString(), "\n")
				return errors.New("name a command")
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

func wantsJSON(cmd *cobra.Command) bool {
	on, _ := cmd.Flags().GetBool("json") // the root defines it
	return on
}

// show prints a result: as text, or with --json as a document.
func show[T any](cmd *cobra.Command, result T, text string) error {
	if wantsJSON(cmd) {
		return showJSON(cmd, result)
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), text)
	return err
}

func showJSON[T any](cmd *cobra.Command, result T) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

func require(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		if err := cmd.MarkFlagRequired(name); err != nil {
			panic(err) // only for a flag that is not defined
		}
	}
}

package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/testbed/bench"
)

func benchCommand() *cobra.Command {
	var o bench.Options
	var chart string
	var names []string
	for _, b := range bench.Suite {
		names = append(names, b.Name)
	}
	cmd := &cobra.Command{
		Use: "bench [NAME...]", Short: "Measure routeproof beside its baselines", ValidArgs: names, Args: cobra.OnlyValidArgs,
		Long: "Measure routeproof beside its baselines, in alternation, and report medians and spreads.\nThe benchmarks are " + strings.Join(names, ", ") +
			"; by default all run.\nA missed target shows in the result, not in the exit status. Run it on an idle machine.",
		Example: "  sudo routeproof bench packet --quick\n  routeproof bench table --secrets 130000000 --json",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			if o.Secrets < 100_000 || o.Secrets > 500_000_000 {
				return config.Errorf("--secrets is %d; give 100000 to 500000000", o.Secrets)
			}
			outliveReader()
			var all struct {
				Results []bench.Result `json:"results"`
			}
			var text []string
			for _, b := range bench.Suite {
				if len(args) > 0 && !slices.Contains(args, b.Name) {
					continue
				}
				o.Progress = func(line string) { cmd.PrintErrf("%s: %s\n", b.Name, line) }
				results, err := b.Run(cmd.Context(), o)
				if err != nil {
					return fmt.Errorf("bench %s: %w", b.Name, err)
				}
				all.Results, text = append(all.Results, results...), append(text, b.Name+"\n\n"+bench.Markdown(results))
			}
			if err := show(cmd, all, strings.Join(text, "\n")); err != nil || chart == "" {
				return err
			}
			return os.WriteFile(chart, []byte(bench.Chart(all.Results)), 0o644)
		}),
	}
	cmd.Flags().BoolVar(&o.Quick, "quick", false, "end each benchmark within 40 s, with noisier figures")
	cmd.Flags().StringVar(&o.Data, "data", cmp.Or(os.Getenv("ROUTEPROOF_DATA"), "../shared/data"), "folder of public data files; what is absent is generated")
	cmd.Flags().IntVar(&o.Secrets, "secrets", 10_000_000, "secrets in the table benchmark, which needs about 50 bytes of memory for each")
	cmd.Flags().StringVar(&chart, "chart", "", "also draw the results to this SVG file")
	return cmd
}

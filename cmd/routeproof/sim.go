package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/testbed/sim"
)

func simCommand() *cobra.Command {
	var o sim.Options
	var paths, charts string
	cmd := &cobra.Command{
		Use: "sim [EXPERIMENT...]", Short: "Simulate false alarms, detection and localization, without root", ValidArgs: sim.Names(), Args: cobra.OnlyValidArgs,
		Long: "Run the verifier's real decision code over modelled networks, on a virtual clock.\nThe experiments are " +
			strings.Join(sim.Names(), ", ") + "; by default all run.\nThe exit status is 1 if a target is missed.",
		Example: "  routeproof sim --quick\n  routeproof sim localization --paths bview.gz --seed 7",
		RunE: action(func(cmd *cobra.Command, names []string) (err error) {
			if paths != "" {
				o.Paths, err = sim.ReadPaths(paths)
			}
			if err == nil && charts != "" {
				err = os.MkdirAll(charts, 0o755)
			}
			if len(names) == 0 {
				names = sim.Names()
			}
			var all struct {
				Experiments []sim.Report `json:"experiments"`
			}
			var text []string
			var missed error
			for i := 0; i < len(names) && err == nil; i++ {
				cmd.PrintErrf("simulating %s (%d of %d)\n", names[i], i+1, len(names))
				var r sim.Report
				if r, err = sim.Run(cmd.Context(), names[i], o); err == nil && charts != "" && r.Chart != "" {
					err = os.WriteFile(filepath.Join(charts, r.Name+".svg"), []byte(r.Chart), 0o644)
				}
				if slices.ContainsFunc(r.Rows, func(row sim.Row) bool { return row.Met != nil && !*row.Met }) {
					missed = errors.New("a target was missed")
				}
				all.Experiments, text = append(all.Experiments, r), append(text, r.Text())
			}
			if err != nil {
				return err
			}
			return errors.Join(show(cmd, all, strings.Join(text, "\n")), missed)
		}),
	}
	cmd.Flags().Uint64Var(&o.Seed, "seed", 1, "the same seed gives the same results")
	cmd.Flags().BoolVar(&o.Quick, "quick", false, "run a tenth of the trials")
	cmd.Flags().StringVar(&paths, "paths", "", "an MRT file to draw AS paths from; by default they are generated")
	cmd.Flags().StringVar(&charts, "charts", "", "a folder for figure2.svg and detection.svg")
	return cmd
}

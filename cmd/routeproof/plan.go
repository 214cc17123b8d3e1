package main

import (
	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/stats"
)

func planCommand() *cobra.Command {
	var probes int
	var rate, alpha, drop float64
	cmd := &cobra.Command{
		Use: "plan", Short: "Work out the threshold and power of one binomial test", Args: cobra.NoArgs,
		Long: `Work out the exact one-sided test for a number of probes, and print it as JSON.

  threshold       the most valid replies that still mean faulty, or -1 if none do
  false_positive  the chance of that on a route at the response rate
  power           the chance of that on a route that also loses the dropped share`,
		Example: "  routeproof plan --probes 100 --response-rate 0.9 --alpha 0.01 --drop 0.15",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			plan, err := stats.NewPlan(probes, rate, alpha, drop)
			if err != nil {
				return config.Error{Err: err}
			}
			return showJSON(cmd, plan)
		}),
	}
	cmd.Flags().IntVar(&probes, "probes", 100, "probes in the test")
	cmd.Flags().Float64Var(&rate, "response-rate", 0.9, "share of probes answered on a healthy route")
	cmd.Flags().Float64Var(&alpha, "alpha", 0.01, "highest acceptable chance of a false alarm")
	cmd.Flags().Float64Var(&drop, "drop", 0.15, "share of probes that a fault takes")
	return cmd
}

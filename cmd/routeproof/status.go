package main

import (
	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/status"
)

func statusCommand() *cobra.Command {
	var address string
	cmd := &cobra.Command{
		Use: "status", Short: "Show the routes, provers and verdicts of a running verifier", Args: cobra.NoArgs,
		Long:    "Show the routes, provers and verdicts of a running verifier.\nThe exit status is 0 whenever the status could be read, whatever it says.",
		Example: "  routeproof status\n  routeproof status --json | jq '.routes[].state'",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			s, err := status.Fetch(cmd.Context(), address, nil)
			if err != nil {
				return err
			}
			return show(cmd, s, s.Text())
		}),
	}
	cmd.Flags().StringVar(&address, "address", status.DefaultAddress, "the verifier's status_listen")
	return cmd
}

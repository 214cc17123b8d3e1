package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/verifier"
)

func alertCommand() *cobra.Command {
	const example = "  routeproof alert test -c /etc/routeproof/verifier.toml"
	var path string
	test := &cobra.Command{
		Use: "test", Short: "Send a test notice to each of a verifier's alert outputs", Example: example, Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			cfg, err := verifier.LoadConfig(path)
			if err != nil {
				return err
			}
			result := struct {
				Deliveries []verifier.Delivery `json:"deliveries"`
			}{verifier.SendTestAlert(cmd.Context(), cfg)}
			if len(result.Deliveries) == 0 {
				return config.Errorf("%s has no [[alert.output]], so alerts only go to the log; add one", path)
			}
			var text string
			for _, d := range result.Deliveries {
				if text += fmt.Sprintf("%s: %s\n", d.Output, cmp.Or(d.Error, "delivered")); d.Error != "" {
					err = errors.New("not every output took the notice")
				}
			}
			return errors.Join(show(cmd, result, text), err)
		}),
	}
	test.Flags().StringVarP(&path, "config", "c", "/etc/routeproof/verifier.toml", "the verifier's configuration file")
	return group("alert", "Work with a verifier's alerts", example, test)
}

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/recorder"
	"github.com/routeproof/routeproof/internal/trust/onboard"
	"github.com/routeproof/routeproof/verifier"
)

func alertCommand() *cobra.Command {
	const example = "  routeproof alert test -c /etc/routeproof/verifier.toml"
	var path string
	test := &cobra.Command{
		Use: "test", Short: "Send a test notice to each of a verifier's or a recorder's alert outputs", Example: example, Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			deliveries, err := sendTestAlert(cmd.Context(), path)
			if err != nil {
				return err
			}
			result := struct {
				Deliveries []verifier.Delivery `json:"deliveries"`
			}{deliveries}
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
	test.Flags().StringVarP(&path, "config", "c", onboard.DefaultPath(config.Verifier), "the verifier's or the recorder's configuration file")
	return group("alert", "Work with a verifier's alerts", example, test)
}

func sendTestAlert(ctx context.Context, path string) ([]verifier.Delivery, error) {
	if file, err := config.Open(path); err == nil && file.Role == config.Spider {
		cfg, err := recorder.LoadConfig(path)
		if err != nil {
			return nil, err
		}
		return cfg.Alert.SendTest(ctx), nil
	}
	cfg, err := verifier.LoadConfig(path)
	if err != nil {
		return nil, err
	}
	return verifier.SendTestAlert(ctx, cfg), nil
}

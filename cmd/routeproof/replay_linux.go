package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/replay"
)

func replayCommand() *cobra.Command {
	var out string
	cmd := &cobra.Command{
		Use: "replay IN", Short: "Pass a capture through the real XDP programs, off the network", Args: cobra.ExactArgs(1),
		Long: `Pass a capture through the real XDP programs, with every destination covered and
nothing attached to the network, and print the counts as JSON. It reads pcap and
pcapng, plain or gzipped, of Ethernet, raw IP or Linux cooked link type.`,
		Example: "  sudo routeproof replay uplink.pcap --out stamped.pcap",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			result, err := replay.File(cmd.Context(), args[0], out)
			if err != nil {
				err = fmt.Errorf("replay %s: %w", args[0], err)
			}
			if err == nil || result.Packets > 0 {
				err = errors.Join(err, showJSON(cmd, result))
			}
			return err
		}),
	}
	cmd.Flags().StringVar(&out, "out", "", "write the stamped packets to this pcap file")
	return cmd
}

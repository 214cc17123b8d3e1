package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/testbed/replay"
)

func replayCommand() *cobra.Command {
	var out, carrier string
	var o replay.Options
	cmd := &cobra.Command{
		Use: "replay IN", Short: "Pass a capture through the real XDP programs, off the network", Args: cobra.ExactArgs(1),
		Long: `Pass a capture through the real XDP programs, with every destination covered and
nothing attached to the network, and print the counts as JSON. It reads pcap and
pcapng, plain or gzipped, of Ethernet, raw IP or Linux cooked link type.`,
		Example: "  sudo routeproof replay uplink.pcap --out stamped.pcap\n  sudo routeproof replay uplink.pcap --carrier option --path-mtu 1500",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			if err := o.Carrier.UnmarshalText([]byte(carrier)); err != nil {
				return config.Error{Err: err}
			}
			if o.PathMTU < 576 || o.PathMTU > 65535 {
				return config.Errorf("--path-mtu is %d; give 576 to 65535", o.PathMTU)
			}
			result, err := replay.File(cmd.Context(), args[0], out, o)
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
	cmd.Flags().StringVar(&carrier, "carrier", "id", "id, for IPv4 alone; flow-label, which adds IPv6; or option, for whole tags in both")
	cmd.Flags().IntVar(&o.PathMTU, "path-mtu", 1280, "the length that an option may grow a packet to")
	cmd.Flags().BoolVar(&o.MPLS, "mpls", true, "stamp under MPLS labels, as a verifier with stamp_mpls does")
	return cmd
}

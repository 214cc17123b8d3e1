package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

func ribCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rib FILE", Short: "Print the routes in an MRT file or a raw BMP stream", Args: cobra.ExactArgs(1),
		Long: `Print a line for each IPv4 or IPv6 unicast entry, in file order:

  A|PEER_IP|PREFIX|AS PATH    an announcement or a table entry
  W|PEER_IP|PREFIX|           a withdrawal

The format and the compression (none, gzip or bzip2) are found by content. "-" is
standard input. A truncated file yields its whole records, and exit status 1.`,
		Example: "  routeproof rib bview.gz | grep '|198.51.100.0/24|'",
		RunE: action(func(cmd *cobra.Command, args []string) (err error) {
			in := os.Stdin
			if args[0] != "-" {
				if in, err = os.Open(args[0]); err != nil {
					return err
				}
				defer in.Close()
			}
			s, err := rib.Print(cmd.Context(), in, cmd.OutOrStdout(), wantsJSON(cmd))
			if s.Skipped > 0 {
				cmd.PrintErrf("%d entries; skipped %d records of other address families\n", s.Entries, s.Skipped)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			return nil
		}),
	}
}

package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/testbed/bench"
	"github.com/routeproof/routeproof/internal/testbed/sixpackdemo"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/sixpack"
)

func sixpackCommands() []*cobra.Command {
	return []*cobra.Command{group("sixpack", "An exchange's route server that never sees its members' policies", "  routeproof sixpack demo",
		daemon(config.SixpackServer, "server", "Run one of the exchange's two route servers", sixpack.LoadServerConfig, sixpack.RunServer),
		daemon(config.SixpackMember, "member", "Run a member's proxy, between its routers and the two servers", sixpack.LoadMemberConfig, sixpack.RunMember),
		sixpackKeygenCommand(), sixpackDemoCommand(),
		&cobra.Command{
			Use: "bench-peer ADDRESS KEY", Hidden: true, Args: cobra.ExactArgs(2),
			RunE: action(func(cmd *cobra.Command, args []string) error {
				return bench.SixpackPeer(cmd.Context(), args[0], args[1])
			}),
		},
	)}
}

func sixpackKeygenCommand() *cobra.Command {
	return &cobra.Command{
		Use: "keygen FILE", Short: "Make a server's or a member's key, and print its pin", Args: cobra.ExactArgs(1),
		Long: "Make a server's or a member's key, and print its pin. If the file exists, print its pin and leave it as it is.\n" +
			"Keep the file, and give the pin to the other parties. The daemon makes its TLS certificate from the key,\nso there is no authority to run and nothing to renew.",
		Example: "  sudo routeproof sixpack keygen /etc/routeproof/sixpack-member.key",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			id, made, err := pki.EnsureParty(args[0])
			if err != nil {
				return err
			}
			if !made {
				cmd.PrintErrf("%s exists, and is unchanged\n", args[0])
			}
			return show(cmd, struct {
				Pin     string `json:"pin"`
				Created bool   `json:"created"`
			}{id.Pin().String(), made}, id.Pin().String()+"\n")
		}),
	}
}

func sixpackDemoCommand() *cobra.Command {
	var fault string
	cmd := &cobra.Command{
		Use: "demo", Short: "Run a small exchange on loopback, without root", Args: cobra.NoArgs,
		Long: "Run two servers and four members on loopback, without root. One route is withheld from a member, and a full\n" +
			"port moves another. It exits 0 only if the outcome is the right one, with or without a fault.",
		Example: "  routeproof sixpack demo\n  routeproof sixpack demo --fault restart",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			out := cmd.OutOrStdout()
			if wantsJSON(cmd) {
				out = cmd.ErrOrStderr()
			}
			report, err := sixpackdemo.Run(cmd.Context(), fault, func(line string) { _, _ = fmt.Fprintln(out, line) })
			if errors.As(err, new(config.Error)) {
				return err
			}
			return errors.Join(err, show(cmd, report, ""))
		}),
	}
	cmd.Flags().StringVar(&fault, "fault", "none", "what goes wrong: "+strings.Join(sixpackdemo.Faults(), ", "))
	return cmd
}

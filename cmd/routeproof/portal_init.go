package main

import (
	"encoding"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/onboard"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/prover"
	setupserver "github.com/routeproof/routeproof/setup-server"
	"github.com/routeproof/routeproof/verifier"
)

// A textFlag reads a flag as a configuration file reads the same value.
type textFlag struct {
	value     encoding.TextUnmarshaler
	byDefault string
}

func (f textFlag) Set(text string) error { return f.value.UnmarshalText([]byte(text)) }
func (f textFlag) String() string        { return f.byDefault }
func (textFlag) Type() string            { return "string" }

// oneArgument says what is missing. It does not quote the arguments, which may be a token.
func oneArgument(what string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("give one argument: %s", what)
		}
		return nil
	}
}

// startAdvice is how to start a daemon, or make it read its file again.
func startAdvice(role, path string) string {
	if path == onboard.DefaultPath(role) {
		return fmt.Sprintf("sudo systemctl enable --now routeproof-%s", role)
	}
	return fmt.Sprintf("routeproof %s run -c %s", role, path)
}

func enrolAdvice(role, path string) string {
	return "sudo routeproof enroll" + configFlag(role, path) + " TOKEN"
}

func configFlag(role, path string) string {
	if path == onboard.DefaultPath(role) {
		return ""
	}
	return " -c " + path
}

// initRole completes "init ROLE".
func initRole(cmd *cobra.Command, write func(onboard.Site) (onboard.Advice, error)) *cobra.Command {
	var site onboard.Site
	cmd.Args = cobra.NoArgs
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		advice, err := write(site)
		if err != nil {
			return err
		}
		return show(cmd, struct {
			Role   string `json:"role"`
			Config string `json:"config"`
			onboard.Advice
		}{cmd.Use, site.Path, advice}, advice.Text(site.Path))
	})
	cmd.Flags().StringVarP(&site.Path, "config", "c", onboard.DefaultPath(cmd.Use), "the file to write")
	cmd.Flags().Var(textFlag{value: &site.ASN}, "asn", "this network's AS `number`")
	cmd.Flags().StringVar(&site.StateDir, "state-dir", "", "the daemon's `folder` (default /var/lib/routeproof/"+cmd.Use+", or one beside a file outside /etc/routeproof)")
	require(cmd, "asn")
	return cmd
}

func initCommand() *cobra.Command {
	roles := []*cobra.Command{initPortalCommand(), initProverCommand(), initVerifierCommand()}
	return group("init", "Write a daemon's first configuration", roles[0].Example+"\n"+roles[1].Example+"\n"+roles[2].Example, roles...)
}

func initPortalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: config.SetupServer, Short: "Write a portal's configuration, and make its authority",
		Long:    "Write a portal's configuration, and make the authority that its clients will pin.\nA file that exists is left alone, unless it lacks an authority: that is then added.",
		Example: "  sudo routeproof init setup-server --asn 64498 --address portal.as64498.example",
	}
	var address portal.Address
	var listen config.Listen
	cmd.Flags().Var(textFlag{value: &address}, "address", "the `host` at which clients reach the portal, with a port unless that is 8443")
	cmd.Flags().Var(textFlag{value: &listen}, "listen", "the local `address` and port (default all addresses, on the port of --address)")
	require(cmd, "address")
	return initRole(cmd, func(site onboard.Site) (onboard.Advice, error) {
		invite := "sudo routeproof setup-server invite" + configFlag(cmd.Use, site.Path)
		return onboard.Advice{Next: []string{startAdvice(cmd.Use, site.Path), invite + " ROUTER --role prover", invite + " NETWORK --role verifier --return-prefix PREFIX"}},
			onboard.InitPortal(site, address, listen, loader(setupserver.LoadConfig))
	})
}

func initProverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: config.Prover, Short: "Write a prover's configuration, ready to enrol",
		Example: "  sudo routeproof init prover --asn 64498 --ingress eth0=64497",
	}
	ingress := cmd.Flags().StringSlice("ingress", nil, "`INTERFACE=AS` for each neighbouring network, or INTERFACE alone on a server behind the border")
	source := cmd.Flags().String("reply-source", "own", "the source `address` of replies, or own")
	require(cmd, "ingress")
	return initRole(cmd, func(site onboard.Site) (onboard.Advice, error) {
		advice, err := onboard.InitProver(site, *ingress, *source, loader(prover.LoadConfig))
		advice.Next = append(advice.Next, enrolAdvice(cmd.Use, site.Path))
		return advice, err
	})
}

func initVerifierCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: config.Verifier, Short: "Write a verifier's configuration, ready to enrol",
		Long: "Write a verifier's configuration, ready to enrol, and print what remains to do on the router.\n" +
			"Without --route and --bgp, it takes its routes over BMP from a BGP daemon on this machine.",
		Example: "  sudo routeproof init verifier --asn 64496 --interface eth1 --return-address 192.0.2.1 --route 198.51.100.0/24=64497,64498\n" +
			"  sudo routeproof init verifier --asn 64496 --interface eth1 --return-address 192.0.2.1 --bgp 192.0.2.1 --bgp-from 192.0.2.254 --watch 198.51.100.0/24",
	}
	var v onboard.Verifier
	flags := cmd.Flags()
	flags.StringSliceVar(&v.Interfaces, "interface", nil, "each inside interface's `name`, where outgoing traffic arrives")
	flags.StringArrayVar(&v.Routes, "route", nil, "`PREFIX=AS,AS`: a destination and its path, from the next AS on; repeat it for more")
	flags.Var(textFlag{value: &v.ReturnAddress}, "return-address", "an `address` of this router that provers can reach on UDP 47806")
	flags.Var(textFlag{value: &v.BGP}, "bgp", "take routes over an iBGP session with the router at this `address`")
	flags.Var(textFlag{value: &v.BGPFrom}, "bgp-from", "a spare `address`, on no interface, for the verifier's end of that session")
	flags.BoolVar(&v.BMP, "bmp", false, "take routes over BMP from a BGP daemon on this machine")
	flags.StringSliceVar(&v.Watch, "watch", nil, "a `prefix` from BGP to judge by itself; repeat it for more")
	require(cmd, "interface", "return-address")
	return initRole(cmd, func(site onboard.Site) (onboard.Advice, error) {
		advice, err := onboard.InitVerifier(site, v, loader(verifier.LoadConfig))
		advice.Next = append(advice.Next, enrolAdvice(cmd.Use, site.Path))
		return advice, err
	})
}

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

func configFlag(role, path string) string {
	if path == onboard.DefaultPath(role) {
		return ""
	}
	return " -c " + path
}

// initRole completes "init ROLE". write returns the commands that come next.
func initRole(cmd *cobra.Command, write func(onboard.Site) (next []string, err error)) *cobra.Command {
	var site onboard.Site
	cmd.Args = cobra.NoArgs
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		next, err := write(site)
		if err != nil {
			return err
		}
		text := "Wrote " + site.Path + ". Next:\n"
		for _, line := range next {
			text += "  " + line + "\n"
		}
		return show(cmd, struct {
			Role   string   `json:"role"`
			Config string   `json:"config"`
			Next   []string `json:"next"`
		}{cmd.Use, site.Path, next}, text)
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
	return initRole(cmd, func(site onboard.Site) ([]string, error) {
		invite := "sudo routeproof setup-server invite" + configFlag(cmd.Use, site.Path)
		return []string{startAdvice(cmd.Use, site.Path), invite + " ROUTER --role prover", invite + " NETWORK --role verifier --return-prefix PREFIX"},
			onboard.InitPortal(site, address, listen, loader(setupserver.LoadConfig))
	})
}

func initProverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: config.Prover, Short: "Write a prover's configuration, ready to enrol",
		Example: "  sudo routeproof init prover --asn 64498 --ingress eth0=64497",
	}
	ingress := cmd.Flags().StringSlice("ingress", nil, "`INTERFACE=AS` for each neighbouring network")
	source := cmd.Flags().String("reply-source", "own", "the source `address` of replies, or own")
	require(cmd, "ingress")
	return initRole(cmd, func(site onboard.Site) ([]string, error) {
		return []string{"sudo routeproof enroll" + configFlag(cmd.Use, site.Path) + " TOKEN"}, onboard.InitProver(site, *ingress, *source, loader(prover.LoadConfig))
	})
}

func initVerifierCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: config.Verifier, Short: "Write a verifier's configuration, ready to enrol",
		Long:    "Write a verifier's configuration, ready to enrol. Without --route, it takes its routes\nover BMP from a BGP daemon on this machine.",
		Example: "  sudo routeproof init verifier --asn 64496 --interface eth1 --return-address 192.0.2.1 --route 198.51.100.0/24=64497,64498",
	}
	var address config.Addr
	interfaces := cmd.Flags().StringSlice("interface", nil, "each inside interface's `name`, where outgoing traffic arrives")
	routes := cmd.Flags().StringArray("route", nil, "`PREFIX=AS,AS`: a destination and its path, from the next AS on; repeat it for more")
	cmd.Flags().Var(textFlag{value: &address}, "return-address", "an `address` of this router that provers can reach on UDP 47806")
	require(cmd, "interface", "return-address")
	return initRole(cmd, func(site onboard.Site) ([]string, error) {
		return []string{"sudo routeproof enroll" + configFlag(cmd.Use, site.Path) + " TOKEN"}, onboard.InitVerifier(site, *interfaces, address, *routes, loader(verifier.LoadConfig))
	})
}

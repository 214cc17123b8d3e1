package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/onboard"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/verifier"
)

// readToken takes the token itself, in as many pieces as a paste made of it, or a file that holds it.
func readToken(args []string) (pki.Token, error) {
	text := strings.Join(args, " ")
	if text == "-" {
		text = "/dev/stdin"
	}
	if _, err := os.Stat(text); err == nil {
		data, err := config.ReadText(text)
		if err != nil {
			return pki.Token{}, err
		}
		text = string(data)
	}
	return pki.ParseToken(text)
}

func reloadAdvice(role, path string) string {
	if path == onboard.DefaultPath(role) {
		return "sudo systemctl reload routeproof-" + role
	}
	return "send it SIGHUP"
}

func enrollCommand() *cobra.Command {
	var path string
	var address portal.Address
	cmd := &cobra.Command{
		Use: "enroll TOKEN", Aliases: []string{"enrol"}, Short: "Join a portal, as a verifier or a prover",
		Long: "Spend an invitation on a client certificate, which then renews itself, and add the portal to the\ndaemon's configuration. " +
			"TOKEN may also be a file that holds it, or - for standard input,\nwhich keeps it out of the shell's history.",
		Example: "  sudo routeproof enroll rp1_verifier_c4aab67s…",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("give the token that routeproof setup-server invite printed")
			}
			return nil
		},
		RunE: action(func(cmd *cobra.Command, args []string) error {
			token, err := readToken(args)
			if err != nil {
				return err
			}
			done, err := onboard.Enroll(cmd.Context(), token, path, address)
			if err != nil {
				return err
			}
			for _, warning := range done.Warnings {
				cmd.PrintErrln("warning:", warning)
			}
			return show(cmd, done, fmt.Sprintf("Enrolled as the %s %q with AS%d at %s, in %s. Next:\n  %s\nor, if it runs already: %s\n",
				token.Purpose, done.Account.Name, done.ASN, done.URL, done.Config, startAdvice(token.Purpose, done.Config), reloadAdvice(token.Purpose, done.Config)))
		}),
	}
	cmd.Flags().StringVarP(&path, "config", "c", "", "the daemon's configuration file (default /etc/routeproof/ROLE.toml, for the token's role)")
	cmd.Flags().Var(textFlag{value: &address}, "address", "reach the portal at this `host` instead of the token's")
	return cmd
}

func importCommand() *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use: "import FILE", Short: "Take secrets that were downloaded from a portal's page", Args: oneArgument("the file of secrets"),
		Long: "Take secrets that were downloaded from a portal's page, for a router that cannot reach the portal.\n" +
			"A running verifier picks them up. Import a file on one router only, and then delete it.",
		Example: "  sudo routeproof verifier import routeproof-as64498-5f0c91e2.json",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			cfg, err := verifier.LoadConfig(path)
			if err != nil {
				return err
			}
			done, err := verifier.Import(cfg, args[0])
			if err != nil {
				return err
			}
			text := fmt.Sprintf("Imported %d secrets of AS%d, usable until %s. Now delete %s.\n", done.Secrets, done.ASN, done.Until.Format(time.RFC3339), args[0])
			if done.Secrets == 0 {
				text = fmt.Sprintf("The secrets in %s were imported before, so nothing was added. Now delete it.\n", args[0])
			}
			added, err := onboard.AddOffline(path, done.ASN)
			if err != nil {
				return fmt.Errorf("the secrets are stored, but AS%d has no [[prover]] yet: %w", done.ASN, err)
			}
			if added {
				text += fmt.Sprintf("Added AS%d to %s. Next:\n  %s\nor, if it runs already: %s\n", done.ASN, path, startAdvice(config.Verifier, path), reloadAdvice(config.Verifier, path))
			}
			return show(cmd, done, text)
		}),
	}
	cmd.Flags().StringVarP(&path, "config", "c", onboard.DefaultPath(config.Verifier), "the verifier's configuration file")
	return cmd
}

// addVerifierImport does nothing where the verifier is only a notice that it needs Linux.
func addVerifierImport(root *cobra.Command) {
	if cmd, _, err := root.Find([]string{config.Verifier}); err == nil && cmd.HasSubCommands() {
		cmd.AddCommand(importCommand())
	}
}

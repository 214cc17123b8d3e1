package main

import (
	"cmp"
	"fmt"
	"os"
	"os/user"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/onboard"
	"github.com/routeproof/routeproof/internal/trust/portal"
	setupserver "github.com/routeproof/routeproof/setup-server"
)

func portalCommands() []*cobra.Command {
	server := daemonCommand(config.SetupServer, "The portal that issues secrets", setupserver.LoadConfig, setupserver.Run)
	server.AddCommand(inviteCommand(), accountsCommand(), setCommand(), revokeCommand(), auditCommand(), backupCommand())
	return []*cobra.Command{server, initCommand(), enrollCommand()}
}

// administer runs work on the database of the portal that a command's -c names.
func administer(cmd *cobra.Command, work func(*setupserver.Admin) error) error {
	path, _ := cmd.Flags().GetString("config") // adminCommand defines it
	cfg, err := setupserver.LoadConfig(path)
	if err != nil {
		return err
	}
	name := fmt.Sprint(os.Getuid())
	if u, err := user.Current(); err == nil {
		name = u.Username
	}
	if os.Getuid() == 0 {
		name = cmp.Or(os.Getenv("SUDO_USER"), name)
	}
	return setupserver.Administer(cmd.Context(), cfg, name, work)
}

// adminCommand completes a command that manages the portal, whether or not that runs.
func adminCommand(cmd *cobra.Command, work func(*setupserver.Admin, []string) error) *cobra.Command {
	if work != nil {
		cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
			return administer(cmd, func(admin *setupserver.Admin) error { return work(admin, args) })
		})
	}
	cmd.Flags().StringP("config", "c", onboard.DefaultPath(config.SetupServer), "the portal's configuration file")
	return cmd
}

// limitFlags returns a function that reads them. What was not given is zero.
func limitFlags(cmd *cobra.Command) func() (portal.Limits, error) {
	prefixes := cmd.Flags().StringArray("return-prefix", nil, "a `prefix` of the verifier's that replies may go to; repeat it, or use commas")
	quota := cmd.Flags().Int64("quota", 0, "the most unexpired `secrets` that a verifier may hold (at first 20000000)")
	rate := cmd.Flags().Int64("rate-limit", 0, "`requests` a second (at first 50, and 500 for a prover)")
	return func() (l portal.Limits, err error) {
		if *quota == 0 && cmd.Flags().Changed("quota") || *rate == 0 && cmd.Flags().Changed("rate-limit") {
			return l, config.Errorf("a limit cannot be 0; to shut an account out, revoke it")
		}
		if l.ReturnPrefixes, err = portal.ParsePrefixes(strings.Join(*prefixes, ",")); err != nil {
			return l, config.Errorf("--return-prefix: %w", err)
		}
		l.Quota, l.RateLimit = *quota, *rate
		return l, nil
	}
}

func inviteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "invite NAME", Short: "Make a one-time token that lets a router or a person in", Args: oneArgument("the account's name, such as as64496"),
		Long: "Make a one-time, expiring token for the account NAME, which is created if it is new. The token\npins this portal's identity. It alone goes to standard output. Give each router its own name.",
		Example: "  sudo routeproof setup-server invite border1 --role prover\n" +
			"  sudo routeproof setup-server invite as64496 --role verifier --return-prefix 192.0.2.0/24\n" +
			"  sudo routeproof setup-server invite as64496 --web\n  sudo routeproof setup-server invite alice --role admin",
	}
	var offer portal.Offer
	validFor, limits := config.Duration{Duration: portal.DefaultInvitationLife}, limitFlags(cmd)
	cmd.Flags().StringVar(&offer.Role, "role", "", "verifier, prover or admin, for a new account")
	cmd.Flags().BoolVar(&offer.Web, "web", false, "invite a person with a browser, not a router")
	cmd.Flags().BoolVar(&offer.Replace, "replace", false, "replace the account's router or password, or undo its revocation")
	cmd.Flags().Var(textFlag{&validFor, "72h"}, "valid-for", "the `time` in which the token can be used, up to 720h")
	return adminCommand(cmd, func(admin *setupserver.Admin, args []string) (err error) {
		if offer.Limits, err = limits(); err != nil {
			return err
		}
		offer.Name, offer.ValidFor = args[0], cmp.Or(validFor.Duration, -1)
		in, err := admin.Invite(cmd.Context(), offer)
		if err != nil {
			return err
		}
		next := "On its router, run: sudo routeproof enroll TOKEN"
		if in.Link != "" {
			next = "Its holder opens the link in a browser."
		}
		cmd.PrintErrf("An invitation for the %s %s, good once until %s.\nSend it over a channel that you trust. %s\n", in.Account.Role, in.Account.Name, in.Expires.Format(time.RFC3339), next)
		return show(cmd, in, cmp.Or(in.Link, in.Token)+"\n")
	})
}

func accountTable(accounts ...portal.Account) string {
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tROLE\tSTATE\tSECRETS\tQUOTA\tRATE\tCERTIFICATE\tRETURN PREFIXES")
	for _, a := range accounts {
		secrets, quota, expires := "-", "-", "-"
		if a.Role == config.Verifier {
			secrets, quota = fmt.Sprint(a.Secrets), fmt.Sprint(a.Quota)
		}
		if !a.CertificateExpires.IsZero() {
			expires = a.CertificateExpires.Format(time.DateOnly)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%d/s\t%s\t%s\n", a.Name, a.Role, a.State, secrets, quota, a.RateLimit, expires, cmp.Or(a.ReturnPrefixes.String(), "-"))
	}
	_ = table.Flush() // a Builder cannot fail
	return out.String()
}

func accountsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "accounts", Short: "List the portal's accounts", Args: cobra.NoArgs, Example: "  sudo routeproof setup-server accounts"}
	return adminCommand(cmd, func(admin *setupserver.Admin, _ []string) error {
		accounts, err := admin.Accounts(cmd.Context())
		if err != nil {
			return err
		}
		return show(cmd, struct {
			Accounts []portal.Account `json:"accounts"`
		}{accounts}, accountTable(accounts...))
	})
}

func setCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "set NAME", Short: "Change an account's return prefixes, quota or rate limit", Args: oneArgument("the account's name"),
		Long:    "Change an account's limits. Those that are not given stay. Return prefixes replace the old list.",
		Example: "  sudo routeproof setup-server set as64496 --quota 50000000 --return-prefix 192.0.2.0/24,2001:db8::/48",
	}
	limits := limitFlags(cmd)
	cmd.MarkFlagsOneRequired("return-prefix", "quota", "rate-limit")
	return adminCommand(cmd, func(admin *setupserver.Admin, args []string) error {
		change, err := limits()
		if err != nil {
			return err
		}
		a, err := admin.Set(cmd.Context(), args[0], change)
		if err != nil {
			return err
		}
		return show(cmd, a, accountTable(a))
	})
}

func revokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "revoke NAME", Short: "Shut an account out", Args: oneArgument("the account's name"),
		Long:    "End an account's certificates, password and invitations, from the portal's next request on.\nThe secrets that it holds last until they expire.",
		Example: "  sudo routeproof setup-server revoke as64496",
	}
	return adminCommand(cmd, func(admin *setupserver.Admin, args []string) error {
		a, err := admin.Revoke(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return show(cmd, a, fmt.Sprintf("revoked the %s %s\n", a.Role, a.Name))
	})
}

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "audit", Short: "Print the portal's audit log", Args: cobra.NoArgs, Example: "  sudo routeproof setup-server audit --account as64496"}
	account, last := cmd.Flags().String("account", "", "only the events about this one"), cmd.Flags().Int("last", 100, "how many events")
	return adminCommand(cmd, func(admin *setupserver.Admin, _ []string) error {
		events, err := admin.Audit(cmd.Context(), *account, *last)
		if err != nil {
			return err
		}
		var out strings.Builder
		table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "TIME\tBY\tFROM\tACTION\tACCOUNT\tDETAIL")
		for _, e := range events {
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", e.Time.Format(time.RFC3339), cmp.Or(e.Actor, "-"), cmp.Or(e.From, "-"), e.Action, cmp.Or(e.Account, "-"), e.Detail)
		}
		_ = table.Flush() // a Builder cannot fail
		return show(cmd, struct {
			Events []portal.Event `json:"events"`
		}{events}, out.String())
	})
}

func backupCommand() *cobra.Command {
	return adminCommand(&cobra.Command{
		Use: "backup FILE", Short: "Copy the portal's accounts and audit log to a new file", Args: oneArgument("the file to write"),
		Long:    "Copy the accounts and the audit log of an SQLite portal, which may be running. The copy has no\nseeds. To restore it, stop the portal and put it in place of portal.db and its -wal and -shm files.",
		Example: "  sudo routeproof setup-server backup /var/backups/portal.db",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			f, err := os.OpenFile(args[0], os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
			if err != nil {
				return config.Errorf("%w; name a new file in a folder that can be written", err)
			}
			err = administer(cmd, func(admin *setupserver.Admin) error { return admin.Backup(cmd.Context(), f) })
			if err = cmp.Or(err, f.Sync(), f.Close()); err != nil {
				_ = os.Remove(args[0]) // half a backup is worse than none
				return err
			}
			return show(cmd, struct {
				File string `json:"file"`
			}{args[0]}, "wrote "+args[0]+"; keep the authority's file with it\n")
		}),
	}, nil)
}

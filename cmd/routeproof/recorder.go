package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/recorder"
	"github.com/routeproof/routeproof/internal/promise/recorder/checker"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

func init() {
	spiderExtensions = append(spiderExtensions, recorderRunCommand, recorderStatusCommand, recorderVerifyCommand,
		recorderInviteCommand, recorderEnrollCommand, recorderRevokeCommand, recorderLogCommand, announcementCommand)
}

func recorderRunCommand() *cobra.Command {
	return daemon(config.Spider, "run", "Record live BGP, commit to it, and verify neighbours' promises", recorder.LoadConfig, recorder.Run)
}

func recorderAddressFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("address", status.RecorderAddress, "the recorder's status_listen")
}

func recorderStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "status", Short: "Show a running recorder's neighbours, their promises and its alerts", Args: cobra.NoArgs,
		Example: "  routeproof spider status\n  routeproof spider status --json | jq -r .public_key",
	}
	address := recorderAddressFlag(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		s, err := status.FetchRecorder(cmd.Context(), *address)
		if err != nil {
			return err
		}
		return show(cmd, s, s.Text())
	})
	return cmd
}

// neighbourArgument reads the one argument of a command about a neighbour.
func neighbourArgument(cmd *cobra.Command) *asnValue {
	asn := new(asnValue)
	cmd.Args = cobra.MatchAll(oneArgument("the neighbour's AS number"), func(_ *cobra.Command, args []string) error { return asn.Set(args[0]) })
	return asn
}

func recorderVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "verify ASN", Short: "Have the running recorder verify a neighbour's commitment",
		Long: "Compare a neighbour's commitment with its other neighbours', check its proof, challenge it where\nthat departs from the log, and have its producers re-announce their routes.\n" +
			"The exit status is 0 only if the promise was checked and kept.",
		Example: "  routeproof spider verify AS64500\n  routeproof spider verify 64500 --at 2030-01-31T08:00Z --prefix 198.51.100.0/22",
	}
	var at config.Time
	var prefix config.Prefix
	asn, address := neighbourArgument(cmd), recorderAddressFlag(cmd)
	cmd.Flags().Var(textFlag{&at, ""}, "at", "verify the last commitment up to this `time`, UTC unless it has a zone (default the latest)")
	cmd.Flags().Var(textFlag{&prefix, ""}, "prefix", "verify only this `prefix` and those within it")
	extended := cmd.Flags().Bool("extended", true, "have routes re-announced, which catches a swallowed withdrawal")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		request := recorder.Request{Neighbour: uint32(*asn), At: at.Time, Prefix: prefix.Prefix, Extended: *extended}
		outcomes, err := status.Call[[]recorder.Outcome](cmd.Context(), *address, status.VerifyPath, &request)
		if err != nil {
			return err
		}
		var text strings.Builder
		for _, o := range outcomes {
			text.WriteString(o.Text())
		}
		if slices.ContainsFunc(outcomes, func(o recorder.Outcome) bool { return o.State == status.Broken }) {
			err = fmt.Errorf("AS%d broke its promise", *asn)
		} else if slices.ContainsFunc(outcomes, func(o recorder.Outcome) bool { return o.State != status.Kept }) {
			err = errors.New("the promise could not be checked; that is no breach")
		}
		return errors.Join(show(cmd, map[string][]recorder.Outcome{"outcomes": outcomes}, text.String()), err)
	})
	return cmd
}

// withRecorderConfig completes a command that works on a recorder's files, whether or not it runs.
func withRecorderConfig(cmd *cobra.Command, work func(*recorder.Config, []string) error) *cobra.Command {
	path := cmd.Flags().StringP("config", "c", "/etc/routeproof/spider.toml", "the recorder's configuration file")
	cmd.RunE = action(func(_ *cobra.Command, args []string) error {
		cfg, err := recorder.LoadConfig(*path)
		if err != nil {
			return err
		}
		return work(cfg, args)
	})
	return cmd
}

func recorderLogCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "log", Short: "Check a recorder's log, and rebuild a commitment from it", Args: cobra.NoArgs,
		Long:    "Check the log's hash chain, signed heads and checkpoints, and rebuild a commitment by replay.\nThe recorder may be running.",
		Example: "  sudo routeproof spider log\n  sudo routeproof spider log --at 2030-01-31T08:00Z",
	}
	var at config.Time
	cmd.Flags().Var(textFlag{&at, ""}, "at", "rebuild the last commitment up to this `time` (default the latest)")
	all := cmd.Flags().Bool("all", false, "rebuild every retained commitment")
	cmd.MarkFlagsMutuallyExclusive("at", "all")
	return withRecorderConfig(cmd, func(cfg *recorder.Config, _ []string) error {
		found, err := recorder.Inspect(cmd.Context(), cfg, at.Time, *all)
		if err != nil {
			return err
		}
		return show(cmd, found, found.Text())
	})
}

func announcementCommand() *cobra.Command {
	var keys []string
	cmd := &cobra.Command{
		Use: "announcement FILE", Short: "Check the signed announcement that a forwarding alert cites", Args: oneArgument("the file"),
		Example: "  routeproof spider announcement announcement.json --keys AS64500.pub",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			ring, err := sign.LoadRing(keys...)
			if err != nil {
				return err
			}
			file, err := evidence.Load(args[0])
			if err != nil {
				return err
			}
			a, err := checker.CheckAnnouncement(ring, file)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			return show(cmd, a, a.String()+".\nThat does not show how long it stood, or where packets went.\n")
		}),
	}
	publicKeysFlag(cmd, &keys)
	return cmd
}

package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/spider/offline"
)

func offlineProgress(cmd *cobra.Command) offline.Progress {
	return func(line string) { cmd.PrintErrln(line) }
}

// prefixRangeFlags narrows a range, which is the whole table by default.
func prefixRangeFlags(cmd *cobra.Command, within *route.Range) {
	*within = route.All()
	cmd.Flags().Func("prefix", "cover only this `prefix`", func(text string) error {
		p, err := config.ParsePrefix(text)
		if err == nil {
			*within = route.Only(p)
		}
		return err
	})
	cmd.Flags().Func("subtree", "cover this `prefix` and all that are more specific", func(text string) error {
		p, err := config.ParsePrefix(text)
		if err == nil {
			*within = route.Subtree(p)
		}
		return err
	})
	cmd.MarkFlagsMutuallyExclusive("prefix", "subtree")
}

func spiderCommitCommand() *cobra.Command {
	o := offline.CommitOptions{Exports: map[uint32]string{}}
	cmd := &cobra.Command{
		Use: "commit", Short: "Commit to the routes in MRT dumps", Args: cobra.NoArgs,
		Long: `Sign a commitment to the routes that stand at the end of the dumps, and each neighbour's
terms. A dump is MRT or a BMP stream, and may be compressed. A route's neighbour is
the first AS of its path.`,
		Example: "  routeproof spider commit --key keys/AS64500.key --promises promises.toml \\\n    --imports imports.mrt --export 64503=AS64503-received.mrt --out round",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			done, err := offline.Commit(cmd.Context(), o, offlineProgress(cmd))
			if err != nil {
				return err
			}
			return show(cmd, done, done.String())
		}),
	}
	cmd.Flags().StringVar(&o.Key, "key", "", "the elector's private key")
	cmd.Flags().StringVar(&o.Promises, "promises", "", "the promise file")
	cmd.Flags().StringVar(&o.Imports, "imports", "", "a dump of the routes received, before import policy")
	cmd.Flags().StringVar(&o.Out, "out", "", "a folder for the commitment, the terms and the secret")
	cmd.Flags().Func("export", "a consumer and a dump of what it was given, as `ASN=FILE`; repeat it for each, unless the imports record that too", func(text string) error {
		var asn asnValue
		name, path, _ := strings.Cut(text, "=")
		if err := asn.Set(name); err != nil || path == "" || o.Exports[uint32(asn)] != "" {
			return errors.New("write it as 64503=FILE, once for each consumer")
		}
		o.Exports[uint32(asn)] = path
		return nil
	})
	require(cmd, "key", "promises", "imports", "out")
	return cmd
}

func spiderProveCommand() *cobra.Command {
	var o offline.ProveOptions
	cmd := &cobra.Command{
		Use: "prove", Short: "Write one neighbour's proof for a commitment", Args: cobra.NoArgs,
		Example: "  routeproof spider prove --key keys/AS64500.key --round round --for 64503\n" +
			"  routeproof spider prove --key keys/AS64500.key --round round --for 64503 --subtree 198.51.0.0/16 --out part.proof",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			if o.Out == "-" && wantsJSON(cmd) {
				return config.Errorf("--out - and --json both need standard output; drop one")
			}
			done, err := offline.Prove(cmd.Context(), o, cmd.OutOrStdout(), offlineProgress(cmd))
			if err != nil || o.Out == "-" {
				return err
			}
			return show(cmd, done, done.String())
		}),
	}
	cmd.Flags().StringVar(&o.Key, "key", "", "the elector's private key")
	cmd.Flags().StringVar(&o.Round, "round", "", "the folder that commit wrote")
	cmd.Flags().Var((*asnValue)(&o.Neighbour), "for", "the neighbour")
	cmd.Flags().StringVar(&o.Out, "out", "", "the proof's file, or - for standard output (default ASn.proof in the round's folder)")
	prefixRangeFlags(cmd, &o.Within)
	require(cmd, "key", "round", "for")
	return cmd
}

func spiderCheckCommand() *cobra.Command {
	var o offline.CheckOptions
	cmd := &cobra.Command{
		Use: "check PROOF", Short: "Check an elector's proof against your own MRT dumps", Args: cobra.ExactArgs(1),
		Long: `Check a proof against the elector's commitment and terms, and against your own record of
the routes that you sent it and received from it. "-" is standard input. Give --prefix
or --subtree as it was given to prove. The exit status is 0 only for a clean proof.`,
		Example: "  routeproof spider check round/AS64503.proof --keys keys --commitment round/commitment \\\n    --terms round/AS64503.terms --received AS64503-received.mrt",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			o.Proof = args[0]
			checked, err := offline.Check(cmd.Context(), o, offlineProgress(cmd))
			if err != nil {
				return err
			}
			if err := show(cmd, checked, checked.String()); err != nil || checked.Clean {
				return err
			}
			return errors.New(checked.Problem)
		}),
	}
	publicKeysFlag(cmd, &o.Keys)
	cmd.Flags().StringVar(&o.Commitment, "commitment", "", "the elector's commitment")
	cmd.Flags().StringVar(&o.Terms, "terms", "", "the terms that it signed for you")
	cmd.Flags().StringVar(&o.Sent, "sent", "", "a dump of the routes that you sent it; leave it out if there are none")
	cmd.Flags().StringVar(&o.Received, "received", "", "a dump of the routes that it gave you; leave it out if there are none")
	cmd.Flags().StringArrayVar(&o.Compare, "compare", nil, "the commitment that another neighbour got; may be repeated")
	cmd.Flags().StringVar(&o.Evidence, "evidence", "evidence", "folder for evidence files")
	prefixRangeFlags(cmd, &o.Within)
	require(cmd, "commitment", "terms")
	cmd.MarkFlagsOneRequired("sent", "received")
	return cmd
}

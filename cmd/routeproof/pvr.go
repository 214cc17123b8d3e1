package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/pvr"
)

func pvrCommands() []*cobra.Command {
	return []*cobra.Command{group("pvr", "Verify promises that are written as route-flow graphs", "  routeproof pvr demo",
		pvrCheckCommand(), pvrGraphCommand(), pvrTermsCommand(), pvrDemoCommand())}
}

func pvrSourceFlags(cmd *cobra.Command, s *pvr.Source) {
	cmd.Flags().Var((*asnValue)(&s.As), "as", "keep to what this neighbour sees")
	cmd.Flags().StringArrayVar(&s.Keys, "keys", nil, "for a file of terms: the elector's .pub file, or a folder that has it")
}

func pvrCheckCommand() *cobra.Command {
	var source pvr.Source
	cmd := &cobra.Command{
		Use: "check FILE", Short: "Say whether a policy's promises can be verified, and what that reveals", Args: cobra.ExactArgs(1),
		Long: `Say for each promise whether the graph that its consumer sees implements it, and whether the
access policy suffices to verify it. Name what is missing, and all that each neighbour learns
beyond BGP. FILE is a policy, or a neighbour's signed terms. It exits 1 if a promise falls short.`,
		Example: "  routeproof pvr check policy.pvr\n  routeproof pvr check AS64510.terms --keys AS64500.pub",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			source.Path = args[0]
			report, ok, err := pvr.Check(source)
			if err != nil {
				return err
			}
			if err := show(cmd, report, report.String()); err != nil || ok {
				return err
			}
			return errors.New("a promise is not implemented, or cannot be verified")
		}),
	}
	pvrSourceFlags(cmd, &source)
	return cmd
}

func pvrGraphCommand() *cobra.Command {
	var source pvr.Source
	var format, out string
	cmd := &cobra.Command{
		Use: "graph FILE", Short: "Draw a graph, whole or as one neighbour sees it", Args: cobra.ExactArgs(1),
		Long:    "Draw the graph of a policy, or of a neighbour's signed terms, as DOT or SVG. It needs no other program.",
		Example: "  routeproof pvr graph policy.pvr --as 64510 --out view.svg\n  routeproof pvr graph policy.pvr | dot -Tpdf > whole.pdf",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			byName := map[string]string{".svg": "svg", ".dot": "dot", ".gv": "dot", "": "dot"}[strings.ToLower(filepath.Ext(out))]
			if source.Path, format = args[0], cmp.Or(strings.ToLower(strings.TrimSpace(format)), byName); format == "" {
				return config.Errorf("%s does not end in .svg or .dot; rename it, or give --format", out)
			}
			drawing, err := pvr.Draw(source, format)
			switch {
			case err != nil:
				return err
			case out == "" || out == "-":
				return show(cmd, map[string]string{"format": format, "drawing": drawing}, drawing)
			}
			return pvrWrite(cmd, out, []byte(drawing), args[0])
		}),
	}
	pvrSourceFlags(cmd, &source)
	cmd.Flags().StringVar(&format, "format", "", "dot or svg (default: by the name of --out, or dot)")
	cmd.Flags().StringVar(&out, "out", "", "a file to write, in place of standard output")
	return cmd
}

// pvrWrite writes a result, but never over what it was made from.
func pvrWrite(cmd *cobra.Command, path string, data []byte, inputs ...string) error {
	existing, _ := os.Stat(path) // nil is the same as no file
	for _, input := range inputs {
		if info, err := os.Stat(input); err == nil && os.SameFile(info, existing) {
			return config.Errorf("--out names %s, which this command reads; give another file", input)
		}
	}
	if err := os.WriteFile(path, data, 0o644); err != nil {
		return err
	}
	return show(cmd, map[string]string{"file": path}, "Wrote "+path+"\n")
}

func pvrTermsCommand() *cobra.Command {
	var neighbour asnValue
	var key, out string
	cmd := &cobra.Command{
		Use: "terms POLICY", Short: "Sign a neighbour's view and promise, for it to check in advance", Args: cobra.ExactArgs(1),
		Long:    "Write the terms that the recorder would send a neighbour. The neighbour can give the file to\n\"pvr check\" and \"pvr graph\". It shows nothing else of the policy.",
		Example: "  routeproof pvr terms policy.pvr --key AS64500.key --for 64510",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			terms, err := pvr.Terms(args[0], key, uint32(neighbour))
			if err != nil {
				return err
			}
			return pvrWrite(cmd, cmp.Or(out, fmt.Sprintf("AS%d.terms", neighbour)), terms, args[0], key)
		}),
	}
	cmd.Flags().StringVar(&key, "key", "", "the elector's private key")
	cmd.Flags().Var(&neighbour, "for", "the neighbour")
	cmd.Flags().StringVar(&out, "out", "", "the file to write (default ASn.terms)")
	require(cmd, "key", "for")
	return cmd
}

func pvrDemoCommand() *cobra.Command {
	var fault, out string
	cmd := &cobra.Command{
		Use: "demo", Short: "Show each promise kept, and with a fault, broken and caught", Args: cobra.NoArgs,
		Long:    "Play an elector and its neighbours in one process, for each example policy. It needs no\nroot, and exits 0 when the outcome is the right one.",
		Example: "  routeproof pvr demo\n  routeproof pvr demo --fault longer-route --out try",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			result, right, err := pvr.Demo(cmd.Context(), fault, out)
			if err != nil {
				return err
			}
			if err := show(cmd, result, result.String()); err != nil || right {
				return err
			}
			return errors.New("the outcome is not the right one")
		}),
	}
	cmd.Flags().StringVar(&fault, "fault", "none", "how the elector misbehaves: "+strings.Join(pvr.Faults(), ", "))
	cmd.Flags().StringVar(&out, "out", "", "a new folder for the example policies, the public keys and the evidence")
	return cmd
}

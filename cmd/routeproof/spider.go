package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/spider/demo"
	"github.com/routeproof/routeproof/internal/promise/spider/offline"
	"github.com/routeproof/routeproof/spider"
)

// spiderExtensions make more commands of the spider group. Append to it from init.
var spiderExtensions []func() *cobra.Command

func spiderCommands() []*cobra.Command {
	all := group("spider", "Prove routing promises to neighbours without revealing other routes", "  routeproof spider demo",
		spiderKeygenCommand(), spiderCommitCommand(), spiderProveCommand(), spiderCheckCommand(), spiderDemoCommand(),
		group("promise", "Write and read promises", "  routeproof spider promise check promises.toml",
			promiseExampleCommand(), promiseCheckCommand(), promiseShowCommand()),
		group("evidence", "Judge evidence of a breach", "  routeproof spider evidence verify breach.json --keys keys", evidenceVerifyCommand()))
	for _, command := range spiderExtensions {
		all.AddCommand(command())
	}
	return []*cobra.Command{all}
}

// An asnValue is a flag that takes an AS number in any of its forms.
type asnValue uint32

func (a *asnValue) Set(text string) error { return (*config.ASN)(a).UnmarshalText([]byte(text)) }
func (a *asnValue) String() string        { return fmt.Sprint(uint32(*a)) }
func (*asnValue) Type() string            { return "ASN" }

func publicKeysFlag(cmd *cobra.Command, paths *[]string) {
	cmd.Flags().StringArrayVar(paths, "keys", nil, "a file of public keys, or a folder of .pub files; may be repeated")
	require(cmd, "keys")
}

func spiderKeygenCommand() *cobra.Command {
	var asn asnValue
	var dir string
	cmd := &cobra.Command{
		Use: "keygen", Short: "Make a network's signing key", Args: cobra.NoArgs,
		Long:    "Write ASn.key, which stays with you, and ASn.pub, which goes to your neighbours.\nAn existing key is never replaced.",
		Example: "  routeproof spider keygen --as 64500 --dir keys",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			private, public, err := sign.Generate(uint32(asn)).Save(dir)
			if err != nil {
				return err
			}
			return show(cmd, map[string]string{"private": private, "public": public}, fmt.Sprintf("Keep %s secret. Give %s to your neighbours.\n", private, public))
		}),
	}
	cmd.Flags().Var(&asn, "as", "the network's AS number")
	cmd.Flags().StringVar(&dir, "dir", ".", "folder for the two files")
	require(cmd, "as")
	return cmd
}

func promiseExampleCommand() *cobra.Command {
	return &cobra.Command{
		Use: "example NAME", Short: "Print an example promise file", Args: cobra.MaximumNArgs(1), ValidArgs: spider.Examples(),
		Long:    "Print an example promise file, or with no name, list them: " + strings.Join(spider.Examples(), ", ") + ".",
		Example: "  routeproof spider promise example prefer-customer > promises.toml",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return show(cmd, map[string][]string{"examples": spider.Examples()}, strings.Join(spider.Examples(), "\n")+"\n")
			}
			text, err := spider.Example(args[0])
			if err != nil {
				return config.Error{Err: err}
			}
			return show(cmd, map[string]string{"text": string(text)}, string(text))
		}),
	}
}

func promiseCheckCommand() *cobra.Command {
	return &cobra.Command{
		Use: "check FILE", Short: "Check a promise file, and say what it promises", Args: cobra.ExactArgs(1),
		Long:    "Check that every route falls in exactly one class, that no order has a cycle, and that\nno promise contradicts another. A mistake gives exit status 2.",
		Example: "  routeproof spider promise check promises.toml",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			policy, err := classes.Load(args[0])
			if err != nil {
				return err
			}
			summary := policy.Summary()
			return show(cmd, summary, summary.String()+"The file is valid.\n")
		}),
	}
}

func promiseShowCommand() *cobra.Command {
	var keys []string
	cmd := &cobra.Command{
		Use: "show TERMS", Short: "Say what an elector's signed terms tell a neighbour", Args: cobra.ExactArgs(1),
		Long:    "Check the terms that an elector signed for one neighbour, and print them. Proofs are\nchecked against these, so see that they are what was agreed.",
		Example: "  routeproof spider promise show round/AS64503.terms --keys keys",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			ring, err := sign.LoadRing(keys...)
			if err != nil {
				return err
			}
			terms, err := offline.LoadTerms(ring, args[0])
			if err != nil {
				return err
			}
			summary := terms.Summary()
			return show(cmd, summary, summary.String())
		}),
	}
	publicKeysFlag(cmd, &keys)
	return cmd
}

func evidenceVerifyCommand() *cobra.Command {
	var keys []string
	cmd := &cobra.Command{
		Use: "verify FILE", Short: "Check an evidence file with public keys alone, and explain the breach", Args: cobra.ExactArgs(1),
		Long:    "Check an evidence file with public keys alone, and explain the breach. The exit status\nis 0 if it proves one, and 1 if it proves nothing.",
		Example: "  routeproof spider evidence verify breach.json --keys keys",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			ring, err := sign.LoadRing(keys...)
			if err != nil {
				return err
			}
			file, err := evidence.Load(args[0])
			if err != nil {
				return err
			}
			v, err := file.Verify(ring)
			if err != nil {
				return fmt.Errorf("%s proves nothing: %w", args[0], err)
			}
			return show(cmd, v, fmt.Sprintf("The evidence against AS%d is valid (%s).\n%s\n", v.Accused, v.Kind, v.Explanation))
		}),
	}
	publicKeysFlag(cmd, &keys)
	return cmd
}

func spiderDemoCommand() *cobra.Command {
	var fault, out string
	cmd := &cobra.Command{
		Use: "demo", Short: "Show a promise kept, or broken and caught", Args: cobra.NoArgs,
		Long:    "Play an elector and four neighbours in one process. It needs no root, and exits 0 when\nthe outcome is the right one.",
		Example: "  routeproof spider demo\n  routeproof spider demo --fault longer-route --out try",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			result, err := demo.Run(cmd.Context(), fault, out)
			if err != nil {
				return err
			}
			if err := show(cmd, result, result.String()); err != nil || result.Right {
				return err
			}
			return errors.New("the outcome is not the right one")
		}),
	}
	cmd.Flags().StringVar(&fault, "fault", "none", "how the elector misbehaves: "+strings.Join(demo.Faults(), ", "))
	cmd.Flags().StringVar(&out, "out", "", "a new folder for the keys, promises, MRT dumps and evidence")
	return cmd
}

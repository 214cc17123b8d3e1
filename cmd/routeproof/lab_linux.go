package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

const labHelp = `A small internet in network namespaces, running the real daemons.

  src ── v ── e ── r ── p ── dst     advertised path: 64497 64498 64499
              └─ x ┴─────────┘       x (AS 64510) links to e, r and dst

v (AS 64496) verifies 198.19.0.0/24. e, r and p each run a prover and a setup
server. Every link has IPv4 and IPv6. The interface toward node N is to-N.`

// labAction is the work of one lab command.
type labAction func(cmd *cobra.Command, l *lab.Lab, args []string) error

func labCommand() *cobra.Command {
	var name string
	with := func(c *cobra.Command, work labAction) *cobra.Command {
		c.RunE = action(func(cmd *cobra.Command, args []string) error {
			l, err := lab.Open(name)
			if err != nil {
				return err
			}
			return work(cmd, l, args)
		})
		return c
	}
	cmd := group("lab", "Try routeproof in network namespaces", "  sudo routeproof lab up\n  sudo routeproof lab fault divert\n  sudo routeproof lab status\n  sudo routeproof lab down",
		with(labUp()), with(labDown()), with(labExec()), with(labFault()), with(labStatus()), with(labStop()), with(labStart()),
		with(labMeasure()), with(labTransit()))
	cmd.Long = labHelp
	cmd.PersistentFlags().StringVar(&name, "name", cmp.Or(os.Getenv("ROUTEPROOF_LAB"), "default"), "which lab, where several run at once; also $ROUTEPROOF_LAB")
	return cmd
}

// done reports a command that has no other result.
func done(cmd *cobra.Command, format string, args ...any) error {
	result := struct {
		Result string `json:"result"`
	}{fmt.Sprintf(format, args...)}
	return show(cmd, result, result.Result+"\n")
}

func locked(l *lab.Lab, work func() error) error {
	unlock, err := l.Lock()
	if err != nil {
		return err
	}
	defer unlock()
	outliveReader()
	return errors.Join(lab.Sweep(), work())
}

// labCarrier reads the flags of "lab up". A carrier that only IPv6 has implies that family.
func labCarrier(ipv6 bool, name string) (_ bool, carrier protocol.Carrier, err error) {
	if name == "" {
		return ipv6, map[bool]protocol.Carrier{true: protocol.CarrierFlowLabel}[ipv6], nil
	}
	if err := carrier.UnmarshalText([]byte(name)); err != nil {
		return false, "", config.Error{Err: err}
	}
	if ipv6 && carrier == protocol.CarrierID {
		return false, "", config.Errorf("IPv6 has no ID; give --carrier flow-label or option")
	}
	return ipv6 || carrier == protocol.CarrierFlowLabel || carrier == protocol.CarrierNone, carrier, nil
}

func labUp() (*cobra.Command, labAction) {
	var noTraffic, bulk, ipv6, defaultTimers bool
	var carrier string
	c := &cobra.Command{Use: "up", Short: "Start the lab in the background, and return once it is ready", Example: "  sudo routeproof lab up --no-traffic", Args: cobra.NoArgs}
	c.Flags().BoolVar(&noTraffic, "no-traffic", false, "send no traffic from src to dst")
	c.Flags().BoolVar(&bulk, "bulk", false, "send bursts of large packets, which form runs, and not a mix of sizes")
	c.MarkFlagsMutuallyExclusive("no-traffic", "bulk")
	c.Flags().BoolVar(&ipv6, "ipv6", false, "verify 2001:db8:19::/48 instead, with replies over IPv6")
	c.Flags().BoolVar(&defaultTimers, "default-timers", false, "use the daemons' default timers and probe rate, and not the lab's faster ones")
	c.Flags().StringVar(&carrier, "carrier", "", "the route's carrier: id or option, or with --ipv6 flow-label (the default), option or none")
	return c, func(cmd *cobra.Command, l *lab.Lab, _ []string) (err error) {
		s := lab.Settings{Traffic: !noTraffic, Bulk: bulk, DefaultTimers: defaultTimers}
		if s.IPv6, s.Carrier, err = labCarrier(ipv6, carrier); err != nil {
			return err
		}
		return locked(l, func() error {
			cmd.PrintErrln("Starting the lab...")
			if err := l.Up(cmd.Context(), s); err != nil {
				return err
			}
			return done(cmd, "The lab is up. Its configuration files and logs are in %s.", l.Path())
		})
	}
}

func labDown() (*cobra.Command, labAction) {
	c := &cobra.Command{Use: "down", Short: "Remove the lab, and end all that runs in it", Example: "  sudo routeproof lab down", Args: cobra.NoArgs}
	return c, func(cmd *cobra.Command, l *lab.Lab, _ []string) error {
		if err := locked(l, l.Down); err != nil {
			return err
		}
		return done(cmd, "The lab is down.")
	}
}

func labExec() (*cobra.Command, labAction) {
	c := &cobra.Command{
		Use: "exec NODE -- COMMAND...", Short: "Run a command on a node, and pass on its exit status", Args: cobra.MinimumNArgs(2),
		Example: "  sudo routeproof lab exec e -- ip route replace 198.19.0.0/24 via 198.18.9.2",
	}
	return c, func(_ *cobra.Command, l *lab.Lab, args []string) error {
		return l.Exec(strings.ToLower(args[0]), args[1:])
	}
}

func labStatus() (*cobra.Command, labAction) {
	c := &cobra.Command{Use: "status", Short: "Show the status of the lab's verifier", Example: "  sudo routeproof lab status --json", Args: cobra.NoArgs}
	watch := watchFlag(c)
	return c, func(cmd *cobra.Command, l *lab.Lab, _ []string) error { return showStatus(cmd, *watch, l.Status) }
}

func labStop() (*cobra.Command, labAction) {
	c := &cobra.Command{Use: "stop NODE DAEMON", Short: "Stop one of the lab's daemons", Example: "  sudo routeproof lab stop r prover", Args: cobra.ExactArgs(2)}
	return c, func(cmd *cobra.Command, l *lab.Lab, args []string) error {
		if err := l.Stop(args[0], args[1]); err != nil {
			return err
		}
		return done(cmd, "The %s on %s is stopped.", args[1], args[0])
	}
}

func labStart() (*cobra.Command, labAction) {
	c := &cobra.Command{Use: "start NODE DAEMON", Short: "Start one of the lab's daemons again, from its configuration file", Example: "  sudo routeproof lab start r prover", Args: cobra.ExactArgs(2)}
	return c, func(cmd *cobra.Command, l *lab.Lab, args []string) error {
		if err := l.Start(cmd.Context(), args[0], args[1]); err != nil {
			return err
		}
		return done(cmd, "The %s on %s runs.", args[1], args[0])
	}
}

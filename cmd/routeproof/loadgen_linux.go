package main

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/loadgen"
)

const loadgenExample = "  routeproof loadgen sink --listen 127.0.0.1:5301 --duration 30s &\n  routeproof loadgen source --to 127.0.0.1:5301 --rate 100mbit --size imix --flows 64"

func loadgenCommand() *cobra.Command {
	return group("loadgen", "Send and receive test traffic", loadgenExample, sourceCommand(), sinkCommand())
}

// loadgenError marks mistakes in the options as wrong usage.
func loadgenError(err error) error {
	if errors.As(err, new(loadgen.OptionError)) {
		return config.Error{Err: err}
	}
	return err
}

func parseEndpoint(flag, text string) (netip.AddrPort, error) {
	address, err := netip.ParseAddrPort(strings.TrimSpace(text))
	if err != nil {
		return address, config.Errorf("--%s is %q; give an address and port, such as 192.0.2.10:5301 or [2001:db8::10]:5301", flag, text)
	}
	return address, nil
}

func sourceCommand() *cobra.Command {
	var o loadgen.Options
	var to, protocol, rate, size string
	var quiet bool
	cmd := &cobra.Command{
		Use: "source", Short: "Send to a sink, and report throughput, loss, reordering and latency", Example: loadgenExample, Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) (err error) {
			if o.TCP = strings.EqualFold(protocol, "tcp"); !o.TCP && !strings.EqualFold(protocol, "udp") {
				return config.Errorf("--protocol is %q; give udp or tcp", protocol)
			}
			if o.To, err = parseEndpoint("to", to); err != nil {
				return err
			}
			if o.Sizes, err = loadgen.ParseSizes(size); err == nil {
				err = o.SetRate(rate)
			}
			if err != nil {
				return loadgenError(err)
			}
			if !quiet {
				o.Progress = func(elapsed time.Duration, _, bytes uint64) {
					cmd.PrintErrf("%4.0f s of %v: %.1f MB sent\n", elapsed.Seconds(), o.Duration, float64(bytes)/1e6)
				}
			}
			report, err := loadgen.Send(cmd.Context(), o)
			if err != nil {
				return loadgenError(err)
			}
			return show(cmd, report, report.String())
		}),
	}
	f := cmd.Flags()
	f.StringVar(&to, "to", "", "the sink's address and port (required)")
	f.StringVar(&protocol, "protocol", "udp", "udp or tcp")
	f.StringVar(&rate, "rate", "10mbit", "such as 5000pps, 250kpps, 100mbit or 1gbit, or max")
	f.DurationVar(&o.Duration, "duration", 10*time.Second, "how long to send, up to 168h")
	f.StringVar(&size, "size", "1500", "IP length of UDP packets, from 64 (80 over IPv6) to 9000, or imix")
	f.IntVar(&o.Flows, "flows", 1, "flows open at once, up to 20000")
	f.BoolVar(&o.HeavyTail, "heavy-tail", false, "end each flow after a Pareto-distributed length, and open another")
	f.IntVar(&o.Burst, "burst", 32, "most UDP packets in one system call")
	f.BoolVar(&o.Bursty, "bursty", false, "send UDP in whole bursts of 1 to --burst packets, as a bulk transfer does")
	f.BoolVar(&quiet, "quiet", false, "show no progress")
	require(cmd, "to")
	return cmd
}

func sinkCommand() *cobra.Command {
	var listen string
	var duration time.Duration
	cmd := &cobra.Command{
		Use: "sink", Short: "Receive UDP and TCP from sources", Example: loadgenExample, Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			address, err := parseEndpoint("listen", listen)
			if err != nil {
				return err
			}
			sink, err := loadgen.Listen(address)
			if err != nil {
				return loadgenError(err)
			}
			cmd.PrintErrf("Listening on %s for %v.\n", sink.Address(), duration)
			totals, err := sink.Serve(cmd.Context(), duration)
			if err != nil {
				return loadgenError(err)
			}
			return show(cmd, totals, fmt.Sprintf("received %d bytes; %d UDP packets, %d of them out of order\n", totals.Bytes, totals.Packets, totals.Reordered))
		}),
	}
	cmd.Flags().StringVar(&listen, "listen", "", "the address and port to receive on (required)")
	cmd.Flags().DurationVar(&duration, "duration", 10*time.Minute, "how long to receive, up to 168h")
	require(cmd, "listen")
	return cmd
}

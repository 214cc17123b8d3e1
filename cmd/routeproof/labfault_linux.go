package main

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/testbed/distinguish"
	"github.com/routeproof/routeproof/internal/testbed/lab"
)

func labFault() (*cobra.Command, labAction) {
	var f lab.Fault
	c := &cobra.Command{
		Use: "fault KIND", Short: "Make node e misbehave, or with none restore it", Args: cobra.ExactArgs(1), ValidArgs: lab.Faults(),
		Long: `Make node e misbehave, in place of any earlier fault.

  divert            send traffic through x, straight to dst
  short-flows       divert the first packet of each UDP flow
  drop              discard traffic
  insert            send traffic through x, and back to r
  spare-traceroute  divert, but forward ICMP and traceroute as advertised
  launder           divert, send the tags on with another source, and doctor the replies
  truncate          divert, and send the headers alone as advertised
  scrub             rewrite IP IDs, flow labels and whole tags
  replay            repeat tags and replies
  forge             flood the verifier with made-up and altered replies
  reflect           alter the return address in tags
  drop-replies      discard the replies of r and p
  junk              divert, and send the verifier datagrams with a bad checksum
  spells            divert for 5 s in every 15
  repack            divert most flows, and put their tags in options on the others
  heavy-flows       have r and p sample 99% of flows, and divert a few heavy ones
  large-packets     divert one flow of large packets among ten of small ones
  too-big           forge "packet too big", and divert the packets without an option
  expire            lower the TTL, so that packets expire in r
  expire-last       lower the TTL, so that packets expire in p, past the last prover
  bad-checksum      damage the IPv4 header, so that r discards the packets
  echo              lose 1% of replies, while dst echoes tags to a second prover of r's AS
  heads-only        forward the first packet of each run, and divert the others
  truncate-runs     do the same, and send the others' headers alone as advertised
  insert-runs       send all but the first packet of each run through x, and back to r
  expire-runs       lower the TTL of all but the first packet of each run
  stragglers        be honest, on a link that loses and reorders packets inside runs
  noise             be honest, on a link with 1% loss, delay and jitter
  label-ecmp        be honest, with two uneven IPv6 paths chosen by flow label
  drop-options      be honest, but drop packets with whole tags
  none              forward as advertised

repack, heavy-flows, large-packets and the five kinds about runs replace the
lab's traffic while they last. too-big needs "lab up --carrier option", and the
kinds about runs need another carrier. bad-checksum needs IPv4. junk and spells
are timed against "lab up --default-timers".`,
		Example: "  sudo routeproof lab fault divert --share 0.5\n  sudo routeproof lab fault none",
	}
	c.Flags().Float64Var(&f.Share, "share", 1, "the share of traffic that is affected")
	c.Flags().StringVar(&f.By, "by", "", "draw that share by flows or by packets (default packets for drop and bad-checksum, else flows)")
	return c, func(cmd *cobra.Command, l *lab.Lab, args []string) error {
		f.Kind, f.By = strings.ToLower(args[0]), strings.ToLower(f.By)
		if err := l.SetFault(cmd.Context(), f); err != nil {
			return err
		}
		if f.Kind == "none" {
			return done(cmd, "Node e forwards as advertised.")
		}
		if f.Kind == "echo" {
			return done(cmd, "Node dst echoes its traffic to a second prover of AS64498, which runs on x.")
		}
		return done(cmd, "Node e has the fault %s, for %.0f%% of the traffic.", f.Kind, 100*f.Share)
	}
}

// labTransit is the process that "lab fault" starts on e.
func labTransit() (*cobra.Command, labAction) {
	c := &cobra.Command{Use: "transit KIND SHARE BY-PACKET", Hidden: true, Args: cobra.ExactArgs(3)}
	return c, func(cmd *cobra.Command, _ *lab.Lab, args []string) error {
		share, err := strconv.ParseFloat(args[1], 64)
		if err != nil {
			return err
		}
		return lab.RunTransit(cmd.Context(), args[0], share, args[2] == "true", func() { cmd.PrintErrln("ready") })
	}
}

func labMeasure() (*cobra.Command, labAction) {
	var duration time.Duration
	c := &cobra.Command{
		Use: "measure", Short: "Try, from node e, to tell probes from filler and provers from each other", Args: cobra.NoArgs,
		Long: `Capture what reaches node e, label the capture with the verifier's secrets, and
try each feature as a classifier. An advantage is 0 for guessing and 1 for
certainty. All intervals hold together, but for one time in a million. The exit
status is 1 if one of them lies above zero.

The heads at which probes begin are compared with heads that carry filler. Every
packet has the same chance to start a probe, so more probes begin on or after a
long run. The filler is drawn in the same way. For traffic with long runs, start
the lab with "lab up --bulk".`,
		Example: "  sudo routeproof lab measure --duration 5m",
	}
	c.Flags().DurationVar(&duration, "duration", time.Minute, "how long to capture, from 5s to 10m")
	return c, func(cmd *cobra.Command, l *lab.Lab, _ []string) error {
		if duration < 5*time.Second || duration > 10*time.Minute {
			return config.Errorf("--duration is %v; give 5s to 10m", duration)
		}
		cmd.PrintErrf("Capturing for %v...\n", duration)
		seen, err := l.Observe(cmd.Context(), duration)
		if err != nil {
			return err
		}
		result := struct {
			Probes  distinguish.Game `json:"probes"`
			Replies distinguish.Game `json:"replies"`
		}{distinguish.Probes(seen.Routes[0].Runs), distinguish.Replies(seen.Replies)}
		if result.Probes.Broken() || result.Replies.Broken() {
			err = errors.New("a feature does better than guessing")
		}
		return errors.Join(show(cmd, result, result.Probes.Text("first heads of probes", "heads with filler, drawn by packets as probes are")+
			result.Replies.Text("replies of r", "of p")), err)
	}
}

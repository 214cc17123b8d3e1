//go:build linux

package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/testbed/lab/transit"
)

// A load is one generator's traffic. The rate, in packets a second, is split among the lab's targets.
type load struct {
	rate, flows int
	size        string
	// burst, if set, makes each flow send from one to so many packets at a time.
	burst int
}

// bulk forms runs. Each flow sends every 25 ms or so, which is too often to count as a pause.
func bulk(targets int) load { return load{4000, 12 / targets, "1460", 16} }

// faultTraffic is what some faults need in place of the ordinary traffic. Each size leaves room for two options.
var faultTraffic = map[string][]load{
	"repack":        {{3000, 20, "200", 0}},
	"heavy-flows":   {{2900, 3, "1400", 0}, {100, 3, "200", 0}},
	"large-packets": {{240, 1, "1460", 0}, {2400, 10, "64", 0}},
}

// loads returns the traffic of a lab under a kind of fault.
func (s Settings) loads(kind string) []load {
	switch targets := len(s.Targets()); {
	case faultTraffic[kind] != nil:
		return faultTraffic[kind]
	case s.Bulk || transit.NeedsRuns(kind):
		return []load{bulk(targets)}
	default:
		return []load{{3000, 200 / targets, "imix", 0}}
	}
}

func (d load) arguments(t Target, targets int) []string {
	args := []string{
		"loadgen", "source", "--to", t.sink(), "--duration", "24h", "--quiet",
		"--rate", fmt.Sprint(d.rate/targets, "pps"), "--flows", fmt.Sprint(d.flows), "--size", d.size,
	}
	if d.burst > 0 {
		args = append(args, "--bursty", "--burst", fmt.Sprint(d.burst))
	}
	return args
}

const trafficFile = "traffic"

func (t Target) sink() string { return netip.AddrPortFrom(t.Host, Sink.Port()).String() }

// nth names the processes of one kind: source, source-1 and so on.
func nth(name string, n int) string { return strings.TrimSuffix(fmt.Sprint(name, "-", n), "-0") }

func (l *Lab) startSinks(s Settings) error {
	if !s.Traffic {
		return nil
	}
	_ = os.Remove(l.Path("src", trafficFile)) // there is none before the first Launch
	for i, t := range s.Targets() {
		err := l.OnLink("dst", "p", func(link netlink.Link) error {
			if t.Host == Sink.Addr() || t.Host == Sink6.Addr() {
				return nil
			}
			return netlink.AddrReplace(link, &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(t.Host, t.Host.BitLen())), Flags: unix.IFA_F_NODAD})
		})
		if err := errors.Join(err, l.Spawn("dst", nth("sink", i), "loadgen", "sink", "--listen", t.sink(), "--duration", "25h")); err != nil {
			return err
		}
	}
	return nil
}

// setTraffic makes src send the traffic for a kind of fault. It leaves
// alone a lab that has no traffic, or that has this traffic already.
func (l *Lab) setTraffic(s Settings, kind string) (err error) {
	targets, loads := s.Targets(), s.loads(kind)
	current, _ := os.ReadFile(l.Path("src", trafficFile)) // there is none before the first source
	if !s.Traffic || string(current) == fmt.Sprint(loads) {
		return nil
	}
	running, _ := filepath.Glob(l.Path("src", "source*.pid")) // the pattern is well formed
	for i, path := range running {
		running[i] = strings.TrimSuffix(filepath.Base(path), ".pid")
	}
	err = l.stop("src", running...)
	for i, load := range loads {
		for j, t := range targets {
			err = errors.Join(err, l.Spawn("src", nth("source", i*len(targets)+j), load.arguments(t, len(targets))...))
		}
	}
	return errors.Join(err, os.WriteFile(l.Path("src", trafficFile), fmt.Append(nil, loads), 0o600))
}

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
)

// A load is one generator's traffic. The rate, in packets a second, is split among the lab's targets.
type load struct {
	rate, flows int
	size        string
}

// faultTraffic is what some faults need in place of the ordinary traffic. Each size leaves room for two options.
var faultTraffic = map[string][]load{
	"repack":        {{3000, 20, "200"}},
	"heavy-flows":   {{2900, 3, "1400"}, {100, 3, "200"}},
	"large-packets": {{240, 1, "1460"}, {2400, 10, "64"}},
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

// setTraffic makes src send some loads, or with none its ordinary traffic. It leaves
// alone a lab that has no traffic, or that has these loads already.
func (l *Lab) setTraffic(s Settings, loads []load) (err error) {
	targets := s.Targets()
	if loads == nil {
		loads = []load{{3000, 200 / len(targets), "imix"}}
	}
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
			err = errors.Join(err, l.Spawn("src", nth("source", i*len(targets)+j), "loadgen", "source", "--to", t.sink(), "--duration", "24h",
				"--rate", fmt.Sprint(load.rate/len(targets), "pps"), "--flows", fmt.Sprint(load.flows), "--size", load.size, "--quiet"))
		}
	}
	return errors.Join(err, os.WriteFile(l.Path("src", trafficFile), fmt.Append(nil, loads), 0o600))
}

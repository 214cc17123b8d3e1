package doctor

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// checkReversePath finds the interfaces on which rp_filter may drop a reply.
func (e *exam) checkReversePath() {
	var outside []string
	all, _ := net.Interfaces() // then there is nothing to report
	for _, i := range all {
		inside := slices.ContainsFunc(e.Ports, func(p Port) bool { matched, _ := path.Match(p.Name, i.Name); return matched && !p.Own })
		if inside || i.Flags&(net.FlagUp|net.FlagLoopback) != net.FlagUp {
			continue
		}
		if addresses, _ := netlink.AddrList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: i.Index}}, netlink.FAMILY_V4); len(addresses) > 0 {
			outside = append(outside, i.Name)
		}
	}
	// Nobody announces RFC 7600's dummy address, so only a default route covers it. This sends nothing.
	_, noDefault := netlink.RouteGet(net.IPv4(192, 0, 0, 8))
	before := len(e.report.Findings)
	for _, name := range outside {
		c, setting := e.on("rp_filter", name), "net/ipv4/conf/"+name+"/rp_filter"
		// The greater of the two is in force: 1 is strict, and 2 loose.
		switch mode := max(network.Sysctl("ipv4/conf/all/rp_filter"), network.Sysctl("ipv4/conf/"+name+"/rp_filter")); {
		case mode == "1" && len(outside) > 1 && noDefault == nil:
			c.add(Warning, "it is strict, and drops a reply that comes in where no route to its source goes out", "sysctl -w "+setting+"=2")
		case mode > "0" && noDefault != nil:
			c.add(Warning, "it is on and there is no default route, so it drops replies from a source that is not routed here, as a shared one may be",
				"sysctl -w net/ipv4/conf/all/rp_filter=0 "+setting+"=0")
		}
	}
	if len(e.report.Findings) == before {
		e.on("rp_filter", "").ok("it drops no reply on an outside interface")
	}
}

// checkFirewall reads the rules as a person would skim them. It cannot prove the way open.
func checkFirewall(ctx context.Context, c check) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	allow := fmt.Sprintf("see that UDP %d may come in", protocol.ReplyPort)
	rules, err := exec.CommandContext(ctx, "nft", "list", "ruleset").Output()
	if err != nil {
		c.add(Unknown, "nft is missing, or may not list the rules", allow)
		return
	}
	closed := closedChains(string(rules))
	for _, chain := range closed {
		c.add(Warning, fmt.Sprintf("the chain %s seems to drop replies", chain), fmt.Sprintf("nft insert rule %s udp dport %d accept", chain, protocol.ReplyPort))
	}
	if legacy, _ := os.ReadFile("/proc/net/ip_tables_names"); len(legacy) > 0 {
		c.add(Unknown, "the rules of iptables-legacy were not read", allow)
	} else if len(closed) == 0 {
		c.ok("no input chain drops everything, or names the reply port to drop it")
	}
}

var (
	namesPort = regexp.MustCompile(`\b` + strconv.Itoa(protocol.ReplyPort) + `\b`)
	refuses   = regexp.MustCompile(`\b(drop|reject)\b`)
	catchAll  = regexp.MustCompile(`policy drop;|^(counter packets \d+ bytes \d+ )?(log (prefix "[^"]*" )?)?(drop|reject)\b`)
)

// closedChains returns, as "FAMILY TABLE CHAIN", the input chains that refuse the reply
// port by name, or refuse everything in a table that nowhere else names the port.
func closedChains(ruleset string) (closed []string) {
	for _, table := range strings.Split("\n"+ruleset, "\ntable ")[1:] {
		name, _, _ := strings.Cut(table, " {")
		allowed := slices.ContainsFunc(strings.Split(table, "\n"), func(rule string) bool { return namesPort.MatchString(rule) && !refuses.MatchString(rule) })
		for _, chain := range strings.Split(table, "\n\tchain ")[1:] {
			title, body, _ := strings.Cut(chain, " {")
			if !strings.Contains(body, " hook input ") {
				continue
			}
			for rule := range strings.Lines(body) {
				if named := namesPort.MatchString(rule); named && refuses.MatchString(rule) || !allowed && catchAll.MatchString(strings.TrimSpace(rule)) {
					closed = append(closed, name+" "+title)
					break
				} else if named {
					break
				}
			}
		}
	}
	return closed
}

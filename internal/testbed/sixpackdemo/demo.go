// Package sixpackdemo runs a small SIXPACK exchange on loopback: the real servers and
// proxies, stand-ins for the routers, and a member that misbehaves on request.
package sixpackdemo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/speaker"
	"github.com/routeproof/routeproof/internal/ops/config"
)

func member(asn uint32, host byte) Member {
	return Member{fmt.Sprint("as", asn), asn, netip.AddrFrom4([4]byte{192, 0, 2, host})}
}

var (
	a, b, c, d, rogue = member(64496, 1), member(64497, 2), member(64498, 3), member(64499, 4), member(64510, 10)

	// Both a and b announce shared. Only a announces private, and only to c.
	shared, private = netip.MustParsePrefix("203.0.113.0/24"), netip.MustParsePrefix("198.51.100.0/24")
)

var faults = map[string]func(*story, context.Context) error{
	"none": func(*story, context.Context) error { return nil }, "restart": (*story).restart,
	"snoop": (*story).snoop, "impersonate": (*story).impersonate, "malformed": (*story).malformed, "slow": (*story).slow,
}

// Faults lists what can go wrong.
func Faults() []string { return slices.Sorted(maps.Keys(faults)) }

// A Report tells what was seen.
type Report struct {
	Fault string   `json:"fault"`
	OK    bool     `json:"ok"`
	Steps []string `json:"steps"`
}

type story struct {
	*Exchange
	routers map[Member]*Router
	report  Report
	tell    func(string)
}

func (s *story) say(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	s.report.Steps = append(s.report.Steps, line)
	s.tell(line)
}

// Run tells each step as it is seen, and fails unless the outcome is the right one.
func Run(ctx context.Context, fault string, tell func(string)) (Report, error) {
	s := &story{routers: map[Member]*Router{}, report: Report{Fault: strings.ToLower(strings.TrimSpace(fault))}, tell: tell}
	inject := faults[s.report.Fault]
	if inject == nil {
		return s.report, config.Errorf("--fault is %q; give one of %s", fault, strings.Join(Faults(), ", "))
	}
	dir, err := os.MkdirTemp("", "routeproof-sixpack")
	if err != nil {
		return s.report, err
	}
	defer os.RemoveAll(dir)
	if s.Exchange, err = Open(ctx, dir, a, b, c, d, rogue); err != nil {
		return s.report, err
	}
	defer s.Close()
	for _, step := range []func(*story, context.Context) error{(*story).join, (*story).export, inject, (*story).congest, (*story).audit} {
		if err := step(s, ctx); err != nil {
			return s.report, err
		}
	}
	s.report.OK = true
	return s.report, nil
}

func (s *story) join(ctx context.Context) (err error) {
	for _, m := range []Member{a, b, c, d} {
		if s.routers[m], _, err = s.Join(ctx, m, ""); err != nil {
			return err
		}
	}
	err = Await(ctx, "the members to join", func() bool { return len(s.Servers[0].Logged(Says("member joined"))) >= len(s.routers) })
	if err == nil {
		s.say("Two route servers have paired, and four members' routers speak BGP to their own proxies.")
	}
	return err
}

func (s *story) export(ctx context.Context) error {
	err := errors.Join(
		s.routers[a].Announce(shared, route.Community{0, d.ASN}), s.routers[b].Announce(shared),
		s.routers[a].Announce(private, route.Community{0, ExchangeASN}, route.Community{ExchangeASN, c.ASN}),
	)
	if err != nil {
		return err
	}
	s.say("AS%d and AS%d announce %s. AS%[1]d withholds it from AS%[4]d, with the community 0:%[4]d.", a.ASN, b.ASN, shared, d.ASN)
	s.say("AS%d also announces %s, to AS%d alone.", a.ASN, private, c.ASN)
	return errors.Join(s.show(ctx, c, shared, a), s.show(ctx, d, shared, b), s.show(ctx, c, private, a))
}

// show waits for a member's route, and tells it.
func (s *story) show(ctx context.Context, at Member, p netip.Prefix, via Member) error {
	if err := s.routers[at].Await(ctx, p, via); err != nil {
		return err
	}
	heard := s.routers[at].Heard(p)
	if r := heard[len(heard)-1].Route; r != nil {
		s.say("    AS%d has %s via %s, path %s", at.ASN, p, r.NextHop(), r.Path)
	}
	return nil
}

func (s *story) congest(ctx context.Context) error {
	if err := s.SetLoad(map[string]int{a.Name: 95}); err != nil {
		return err
	}
	s.say("The port of AS%d fills to 95%%, which only server 1 is told.", a.ASN)
	return s.show(ctx, c, shared, b)
}

func (s *story) audit(context.Context) error {
	fromA := func(u speaker.Update) bool { return u.Route != nil && u.Route.Crosses(a.ASN) }
	if slices.ContainsFunc(slices.Concat(s.routers[d].Heard(shared), s.routers[d].Heard(private), s.routers[b].Heard(private)), fromA) {
		return errors.New("a withheld route reached a router")
	}
	s.say("No withheld route reached a router at any time.")
	return nil
}

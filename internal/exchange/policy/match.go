// Package policy is a member's private business: to whom it exports a route,
// and how it ranks the routes that it gets. It runs only at the member.
package policy

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/ops/config"
)

// A Prefix is one that routes may have, so unlike a config.Prefix it may be IPv4-mapped.
type Prefix struct{ netip.Prefix }

// UnmarshalText is config.ParsePrefix.
func (p *Prefix) UnmarshalText(text []byte) (err error) {
	p.Prefix, err = config.ParsePrefix(string(text))
	return err
}

// A PathExpression is a regular expression over a path such as "64497 64498 {1,2}".
// As on routers, _ stands for an end of the path or a gap between numbers.
type PathExpression struct{ re *regexp.Regexp }

// UnmarshalText compiles it.
func (e *PathExpression) UnmarshalText(text []byte) (err error) {
	s := strings.TrimSpace(string(text))
	if e.re, err = regexp.Compile(strings.ReplaceAll(s, "_", `(?:^|$|[ ,{}]+)`)); err != nil || strings.ContainsAny(s, "=\"") {
		return fmt.Errorf("%q is not a regular expression over an AS path, such as \"_64500_\" or \"^64497 64498$\"", text)
	}
	return nil
}

// A Match is the conditions of a rule. All that are given must hold.
type Match struct {
	// Prefixes also match their more specifics.
	Prefixes []Prefix       `toml:"prefixes"`
	ASPath   PathExpression `toml:"as_path"`
	// Peers are the receivers of an export rule, and the announcers of a ranking rule.
	Peers []config.ASN `toml:"peers"`
}

func (m *Match) route(p netip.Prefix, r *route.Route) bool {
	covers := func(q Prefix) bool { return q.Bits() <= p.Bits() && q.Contains(p.Addr()) }
	return (m.Prefixes == nil || slices.ContainsFunc(m.Prefixes, covers)) && (m.ASPath.re == nil || m.ASPath.re.MatchString(r.Path.String()))
}

func (m *Match) peer(asn uint32) bool {
	return m.Peers == nil || slices.Contains(m.Peers, config.ASN(asn))
}

// check refuses empty lists, which could be meant as either everything or nothing.
func (m *Match) check(c *config.Checker, where string) {
	c.Require(m.Prefixes == nil || len(m.Prefixes) > 0, "%s: prefixes is empty; list some, or remove the key to match all", where)
	c.Require(m.Peers == nil || len(m.Peers) > 0, "%s: peers is empty; list some, or remove the key to match all", where)
}

// A Policy is the [export] and [rank] tables of a member's file.
type Policy struct {
	// ExchangeASN is the route server's, which its communities use.
	ExchangeASN uint32
	Export      Export
	Rank        Rank
}

// Default exports to all, heeds communities, and ranks as BGP does.
func Default(exchangeASN uint32) *Policy {
	return &Policy{exchangeASN, Export{Default: Allow, Communities: true}, Rank{Order: RankFirst, PathLength: true}}
}

// Check validates a policy that was decoded from a file.
func (p *Policy) Check(c *config.Checker) {
	c.Require(p.Export.Default == Allow || p.Export.Default == Deny, "export.default is %q; give %q or %q", p.Export.Default, Allow, Deny)
	for i, rule := range p.Export.Rules {
		where := fmt.Sprint("export.rule ", i+1)
		c.Require(rule.Action == Allow || rule.Action == Deny, "%s: action is %q; give %q or %q", where, rule.Action, Allow, Deny)
		rule.check(c, where)
	}
	c.Require(p.Rank.Order == RankFirst || p.Rank.Order == PortFirst, "rank.order is %q; give %q or %q", p.Rank.Order, RankFirst, PortFirst)
	for i, rule := range p.Rank.Rules {
		where := fmt.Sprint("rank.rule ", i+1)
		c.Require(rule.Reject != (rule.LocalPref != nil), "%s: give either local_pref or reject = true", where)
		rule.check(c, where)
	}
}

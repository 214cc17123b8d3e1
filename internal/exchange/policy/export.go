package policy

import (
	"net/netip"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/config"
)

// The actions.
const (
	Allow config.Word = "allow"
	Deny  config.Word = "deny"
)

// Export says who gets a route.
type Export struct {
	Default     config.Word  `toml:"default"`
	Communities bool         `toml:"communities"`
	Rules       []ExportRule `toml:"rule"`
}

// An ExportRule applies to a route and a peer, if it is the first that matches both.
type ExportRule struct {
	Match
	Action config.Word `toml:"action"`
}

// everyone stands for all peers among a route's wishes.
const everyone = 0

// wishes are what a route's communities ask, by peer. A denial beats a permission.
type wishes map[uint32]config.Word

// note reports whether a community is addressed to the route server.
func (w wishes) note(c route.Community, exchange uint32) bool {
	var action config.Word
	switch large := len(c) == 3; {
	case !large && c[0] == 0, large && c[0] == exchange && c[1] == 0:
		action = Deny
	case !large && c[0] == exchange, large && c[0] == exchange && c[1] == 1:
		action = Allow
	default:
		return false
	}
	peer := c[len(c)-1]
	if peer == exchange {
		peer = everyone
	}
	if w[peer] != Deny {
		w[peer] = action
	}
	return true
}

// Audience returns the members that get a route, and the route without the
// communities that would tell them who else does. No route goes to the announcer's own AS.
//
// A rule that denies is final. Next come communities that name the peer, then
// those for everyone, then a rule that allows, then the default.
func (p *Policy) Audience(prefix netip.Prefix, r *route.Route, own uint32, roster wire.Roster) (circuit.Policy, *route.Route) {
	asked := wishes{}
	public := r.Without(func(c route.Community) bool { return asked.note(c, p.ExchangeASN) })
	if !p.Export.Communities {
		clear(asked)
	}
	var rules []*ExportRule
	for i := range p.Export.Rules {
		if rule := &p.Export.Rules[i]; rule.route(prefix, r) {
			rules = append(rules, rule)
		}
	}
	allows := func(peer uint32) bool {
		action := p.Export.Default
		for _, rule := range rules {
			if rule.peer(peer) {
				if action = rule.Action; action == Deny {
					return false
				}
				break
			}
		}
		if len(asked) > 0 {
			if wish, ok := asked[peer]; ok {
				action = wish
			} else if wish, ok := asked[everyone]; ok {
				action = wish
			}
		}
		return action == Allow
	}
	audience := make(circuit.Policy, circuit.PolicySize(len(roster)))
	for slot := range roster {
		if peer := roster[slot].ASN; peer != own && allows(peer) {
			audience.Flip(slot)
		}
	}
	return audience, public
}

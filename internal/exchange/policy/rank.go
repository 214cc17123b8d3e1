package policy

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/ops/config"
)

// The orders in which a member's rank and the exchange's port load count.
const (
	RankFirst config.Word = "rank-first"
	PortFirst config.Word = "port-first"
)

const defaultLocalPref = 100

// Rank says which routes a member prefers.
type Rank struct {
	Order      config.Word `toml:"order"`
	PathLength bool        `toml:"path_length"`
	Rules      []RankRule  `toml:"rule"`
}

// A RankRule applies to a route, if it is the first that matches.
type RankRule struct {
	Match
	LocalPref *uint32 `toml:"local_pref"`
	Reject    bool    `toml:"reject"`
}

// Accept returns a route's local preference, unless the member rejects it.
func (p *Policy) Accept(prefix netip.Prefix, r *route.Route) (localPref uint32, ok bool) {
	for i := range p.Rank.Rules {
		if rule := &p.Rank.Rules[i]; rule.peer(r.FirstAS()) && rule.route(prefix, r) {
			if rule.Reject {
				return 0, false
			}
			return *rule.LocalPref, true
		}
	}
	return defaultLocalPref, true
}

// Ranks grades the routes to one prefix, from circuit.MaxRank for the best down
// to 1, and 0 for one that is nil or rejected. Equal routes get equal ranks, which
// leaves the choice to port load. Local preference counts first, then path
// length, origin, and MED among otherwise equal routes from one AS.
func (p *Policy) Ranks(prefix netip.Prefix, routes []*route.Route) []byte {
	type entry struct {
		*route.Route
		at        int
		localPref uint32
		beaten    int // 1 if it loses on MED
	}
	entries := make([]entry, 0, len(routes))
	for i, r := range routes {
		if r != nil {
			if localPref, ok := p.Accept(prefix, r); ok {
				entries = append(entries, entry{Route: r, at: i, localPref: localPref})
			}
		}
	}
	beforeMED := func(a, b entry) int {
		length := 0
		if p.Rank.PathLength {
			length = cmp.Compare(a.PathLength, b.PathLength)
		}
		return cmp.Or(cmp.Compare(b.localPref, a.localPref), length, cmp.Compare(a.Origin, b.Origin))
	}
	for i, e := range entries {
		if e.MED > 0 && slices.ContainsFunc(entries, func(o entry) bool { return o.MED < e.MED && o.FirstAS() == e.FirstAS() && beforeMED(o, e) == 0 }) {
			entries[i].beaten = 1
		}
	}
	order := func(a, b entry) int { return cmp.Or(beforeMED(a, b), a.beaten-b.beaten) }
	slices.SortFunc(entries, order)
	ranks, rank := make([]byte, len(routes)), byte(circuit.MaxRank)
	for i, e := range entries {
		if i > 0 && rank > 1 && order(entries[i-1], e) != 0 {
			rank--
		}
		ranks[e.at] = rank
	}
	return ranks
}

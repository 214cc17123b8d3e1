package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// The model is a plain evaluator that sees everything. It shares no code with the
// promise package, which gets its policy as a TOML file.

const (
	elector = 100
	null    = -1
)

var (
	neighbours = []uint32{1, 2, 3, 4}
	consumers  = []uint32{3, 4}
	prefixes   = func() (list []netip.Prefix) {
		for p := range strings.FieldsSeq("0.0.0.0/0 10.0.0.0/8 10.0.0.0/9 10.1.2.3/32 192.0.2.0/24 2001:db8::/32 2001:db8::1/128") {
			list = append(list, netip.MustParsePrefix(p))
		}
		return list
	}()
)

// plain is a route, or none if it has no path.
type plain struct {
	path               []uint32
	tag, large, unread bool
}

func (p plain) route() route.Route {
	if p.path == nil {
		return route.Null
	}
	var communities []uint32
	var large []route.Large
	if p.tag {
		communities = append(communities, 100<<16|1)
	}
	if p.unread {
		communities = append(communities, 7<<16|7)
	}
	if p.large {
		large = append(large, route.Large{100, 1, 1})
	}
	return route.Via(p.path...).With(route.NewTags(communities, large))
}

type question struct {
	yes, no string
	ask     func(netip.Prefix, plain) bool
}

func listed(key, values string, ask func(netip.Prefix, plain) bool) question {
	return question{key + " = " + values, "not_" + key + " = " + values, ask}
}

var questions = []question{
	listed("from", `["near"]`, func(_ netip.Prefix, r plain) bool { return r.path[0] == 1 || r.path[0] == 3 }),
	listed("on_path", `[2, 8]`, func(_ netip.Prefix, r plain) bool { return slices.Contains(r.path, 2) || slices.Contains(r.path, 8) }),
	listed("community", `["100:1"]`, func(_ netip.Prefix, r plain) bool { return r.tag }),
	listed("large_community", `["100:1:1"]`, func(_ netip.Prefix, r plain) bool { return r.large }),
	listed("prefix", `["10.0.0.0/9", "2001:db8::/32"]`, func(p netip.Prefix, _ plain) bool {
		return p.Bits() > 8 && p.Addr().String()[:2] != "19"
	}),
	{"max_length = 2", "min_length = 3", func(_ netip.Prefix, r plain) bool { return len(r.path) <= 2 }},
}

type model struct {
	*rand.Rand
	text    string
	classes []func(netip.Prefix, plain) bool
	// rank lists the classes from the elector's favourite on.
	rank    []int
	prefers map[uint32]map[[2]int]bool
	narrow  map[uint32]bool // the promise's scope is IPv4 alone
	watches map[uint32][]netip.Prefix

	inputs, exports map[uint32]map[netip.Prefix]plain
}

// divide writes the leaves of a random decision tree as classes.
func (m *model) divide(left []question, lines string, holds func(netip.Prefix, plain) bool, last bool) {
	if len(left) == 0 || len(m.classes) > 9 || lines != "" && m.IntN(3) == 0 {
		if last && m.IntN(2) == 0 {
			lines = "otherwise = true\n"
		}
		m.text += fmt.Sprintf("[[class]]\nname = \"c%d\"\n%s", len(m.classes), lines)
		m.classes = append(m.classes, holds)
		return
	}
	i := m.IntN(len(left))
	q, rest := left[i], slices.Delete(slices.Clone(left), i, i+1)
	m.divide(rest, lines+q.yes+"\n", func(p netip.Prefix, r plain) bool { return holds(p, r) && q.ask(p, r) }, false)
	m.divide(rest, lines+q.no+"\n", func(p netip.Prefix, r plain) bool { return holds(p, r) && !q.ask(p, r) }, last)
}

// promise takes some of the elector's true preferences, with null put anywhere.
func (m *model) promise(asn uint32) {
	order := slices.Insert(slices.Clone(m.rank), max(m.IntN(len(m.rank)+1), m.IntN(len(m.rank)+1)), null)
	name := func(c int) string { return strings.Replace(fmt.Sprint("c", c), "c-1", "null", 1) }
	prefers, chains := map[[2]int]bool{}, ""
	for i, a := range order {
		for _, b := range order[i+1:] {
			if chains == "" || m.IntN(2) == 0 {
				prefers[[2]int{a, b}], chains = true, chains+fmt.Sprintf("%q,", name(a)+" > "+name(b))
			}
		}
	}
	for _, via := range order {
		for _, a := range order {
			for _, b := range order {
				prefers[[2]int{a, b}] = prefers[[2]int{a, b}] || prefers[[2]int{a, via}] && prefers[[2]int{via, b}]
			}
		}
	}
	m.prefers[asn], m.narrow[asn] = prefers, m.IntN(3) == 0
	m.text += fmt.Sprintf("[[promise]]\nto = [%d]\nprefer = [%s]\nwatch = [", asn, chains)
	for _, p := range prefixes {
		if m.promised(asn, p) && m.IntN(2) == 0 {
			m.text, m.watches[asn] = m.text+fmt.Sprintf("%q,", p), append(m.watches[asn], p)
		}
	}
	if m.text += "]\n"; m.narrow[asn] {
		m.text += "scope = [\"0.0.0.0/0\"]\n"
	}
}

func (m *model) promised(asn uint32, p netip.Prefix) bool { return !m.narrow[asn] || p.Addr().Is4() }

func (m *model) randomRoute(asn uint32) (r plain) {
	if m.IntN(3) == 0 {
		return r
	}
	r = plain{[]uint32{asn}, m.IntN(2) == 0, m.IntN(2) == 0, m.IntN(2) == 0}
	for range m.IntN(4) {
		r.path = append(r.path, []uint32{2, 7, 8, 9, 9, 9, 9, elector}[m.IntN(8)])
	}
	return r
}

func (m *model) class(p netip.Prefix, r plain) int {
	if r.path == nil {
		return null
	}
	return slices.IndexFunc(m.classes, func(holds func(netip.Prefix, plain) bool) bool { return holds(p, r) })
}

// usable returns a neighbour's route, unless it loops.
func (m *model) usable(asn uint32, p netip.Prefix) plain {
	if r := m.inputs[asn][p]; !slices.Contains(r.path, elector) {
		return r
	}
	return plain{}
}

// choices lists no route, and each neighbour's.
func (m *model) choices(p netip.Prefix) []plain {
	list := []plain{{}}
	for _, asn := range neighbours {
		list = append(list, m.usable(asn, p))
	}
	return list
}

// broken says whether giving a route to a consumer breaks its promise. Giving none
// is excused for a prefix that is not watched, or if its own route was as good.
func (m *model) broken(asn uint32, p netip.Prefix, given plain) bool {
	if !m.promised(asn, p) || given.path == nil && !slices.Contains(m.watches[asn], p) {
		return false
	}
	return slices.ContainsFunc(m.choices(p), func(r plain) bool {
		beats := func(other plain) bool { return m.prefers[asn][[2]int{m.class(p, r), m.class(p, other)}] }
		return beats(given) && (given.path != nil || beats(m.usable(asn, p)))
	})
}

// draw makes a policy, and some rounds of routes. In the last, the elector keeps its
// promises if it is honest, and otherwise now and then exports at random.
func draw(t *rapid.T, honest bool) (*model, *Network) {
	m := &model{
		Rand: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)),
		text: "elector = 100\nproducers = [1, 2]\n[groups]\nnear = [1, 3]\n",

		prefers: map[uint32]map[[2]int]bool{}, narrow: map[uint32]bool{}, watches: map[uint32][]netip.Prefix{},
		inputs: map[uint32]map[netip.Prefix]plain{}, exports: map[uint32]map[netip.Prefix]plain{},
	}
	m.divide(questions, "", func(netip.Prefix, plain) bool { return true }, true)
	m.rank = m.Perm(len(m.classes))
	for _, asn := range consumers {
		m.promise(asn)
	}
	t.Log(m.text)
	s := Must(New(Must(bitproof.Scheme.Parse("model", []byte(m.text), sign.Generate(elector))), sign.Generate, time.Unix(1_900_000_000, 0)))
	for range 2 {
		m.step(t, s, honest)
	}
	return m, s
}

func (m *model) step(t *rapid.T, s *Network, honest bool) {
	for _, asn := range neighbours {
		var entries []route.Entry
		m.inputs[asn] = map[netip.Prefix]plain{}
		for _, p := range prefixes {
			m.inputs[asn][p] = m.randomRoute(asn)
			entries = append(entries, route.Entry{Prefix: p, Route: m.inputs[asn][p].route()})
		}
		Check(t, s.Offer(asn, entries...))
	}
	for _, asn := range consumers {
		var entries []route.Entry
		m.exports[asn] = map[netip.Prefix]plain{}
		for _, p := range prefixes {
			choices := m.choices(p)
			if honest || m.IntN(4) > 0 {
				choices = slices.DeleteFunc(choices, func(r plain) bool { return m.broken(asn, p, r) })
			}
			m.exports[asn][p] = choices[m.IntN(len(choices))]
			entries = append(entries, route.Entry{Prefix: p, Route: m.exports[asn][p].route()})
		}
		Check(t, s.Export(asn, entries...))
	}
}

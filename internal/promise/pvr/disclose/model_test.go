package disclose_test

import (
	"fmt"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// This file is the plain evaluator. It works on expressions, sees every route, tries
// every combination of choices, and shares nothing with the code under test.

const (
	elector   = 64500
	consumer  = 64510
	unchecked = 64504 // named, and takes no part
	stranger  = 64599 // not named
	avoided   = 64666
)

var (
	producers  = []uint32{64501, 64502, 64503}
	neighbours = []uint32{64501, 64502, 64503, consumer}
	// The first producer is a consumer too.
	consumers = []uint32{consumer, 64501}
)

// A node is a source, whose op is "from" or "all", or an operator.
type node struct {
	op, name string
	asn      uint32
	hops     int
	test     string
	than     []uint32
	// A composite has its inside, then what it declares.
	args []*node
}

var tests = map[string]func(route.Route) bool{
	"on_path = 64666":                                  func(r route.Route) bool { return r.Crosses(avoided) },
	"not_on_path = 64666":                              func(r route.Route) bool { return !r.Crosses(avoided) },
	"community = 1:1":                                  func(r route.Route) bool { return tagged(r, "1:1") },
	"community = [1:1, 1:2]":                           func(r route.Route) bool { return tagged(r, "1:1") || tagged(r, "1:2") },
	"not_community = 1:2":                              func(r route.Route) bool { return !tagged(r, "1:2") },
	"not_community = [1:1 1:2]":                        func(r route.Route) bool { return !tagged(r, "1:1") && !tagged(r, "1:2") },
	"not_large_community = 7:8:9, not_on_path = 64666": func(r route.Route) bool { return !tagged(r, "7:8:9") && !r.Crosses(avoided) },
}

func tagged(r route.Route, tag string) bool {
	return slices.Contains(strings.FieldsFunc(r.String(), func(c rune) bool { return strings.ContainsRune(" []", c) }), tag)
}

// A moment is all the routes to one prefix.
type moment struct {
	inputs, exports map[uint32]route.Route
	longest         int
}

func (m moment) String() string { return fmt.Sprintf("inputs %v, exports %v", m.inputs, m.exports) }

func (m moment) length(r route.Route) int { return min(r.Length(), m.longest) }

// pools lists every set of routes that an operator's operands can add up to.
func (m moment) pools(args []*node, inside bool) [][]route.Route {
	pools := [][]route.Route{nil}
	for _, arg := range args {
		var next [][]route.Route
		for _, more := range m.sets(arg, inside) {
			for _, pool := range pools {
				joined := slices.Compact(slices.Sorted(slices.Values(slices.Concat(pool, more))))
				if !slices.ContainsFunc(next, func(p []route.Route) bool { return slices.Equal(p, joined) }) {
					next = append(next, joined)
				}
			}
		}
		pools = next
	}
	return pools
}

// sets lists the sets of routes that an expression can be.
func (m moment) sets(n *node, inside bool) (sets [][]route.Route) {
	switch n.op {
	case "from", "all":
		var set []route.Route
		for asn, r := range m.inputs {
			if r != route.Null && (n.op == "all" || asn == n.asn) {
				set = append(set, r)
			}
		}
		return [][]route.Route{set}
	case "filter":
		for _, pool := range m.pools(n.args, inside) {
			sets = append(sets, slices.DeleteFunc(pool, func(r route.Route) bool { return !tests[n.test](r) }))
		}
		return sets
	}
	for _, r := range m.results(n, inside) {
		sets = append(sets, slices.DeleteFunc([]route.Route{r}, func(r route.Route) bool { return r == route.Null }))
	}
	return sets
}

// results lists the routes that a choice permits.
func (m moment) results(n *node, inside bool) (results []route.Route) {
	if n.op == "composite" && inside {
		return m.results(n.args[0], inside)
	} else if n.op == "composite" {
		return m.results(n.args[1], inside)
	}
	for _, pool := range m.pools(n.args, inside) {
		rivals := pool
		if n.op == "optional" || n.op == "no_longer" {
			rivals = nil
		}
		for _, asn := range n.than {
			if m.exports[asn] != route.Null {
				rivals = append(rivals, m.exports[asn])
			}
		}
		if len(rivals) == 0 {
			results = append(results, route.Null)
		}
		for _, r := range pool {
			if n.op == "exists" || !slices.ContainsFunc(rivals, func(o route.Route) bool { return m.length(r) > m.length(o)+n.hops }) {
				results = append(results, r)
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(results)))
}

// write defines an expression's operators, and returns what stands for it.
func (n *node) write(out *strings.Builder, names *[]*node) string {
	switch {
	case n.op == "all":
		return "all"
	case n.op == "from" && n.asn == 0:
		return "self"
	case n.op == "from":
		return fmt.Sprint(n.asn)
	case slices.Contains(*names, n):
		return n.name
	}
	var args []string
	for _, arg := range n.args {
		args = append(args, arg.write(out, names))
	}
	switch n.op {
	case "composite":
		args[1] = "as = " + args[1]
	case "filter":
		args = append(args, n.test)
	case "within":
		args = append(args, fmt.Sprint("hops = ", n.hops))
	case "no_longer":
		args = append(args, fmt.Sprint("than = ", n.than))
	}
	n.name, *names = fmt.Sprint("n", len(*names)), append(*names, n)
	fmt.Fprintf(out, "%s = %s(%s)\n", n.name, n.op, strings.Join(args, ", "))
	return n.name
}

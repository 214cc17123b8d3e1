package policy

import (
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
)

var (
	functions = map[string]graph.Func{
		"filter": graph.Filter, "minimum": graph.Minimum, "min": graph.Minimum, "shortest": graph.Minimum,
		"within": graph.Within, "exists": graph.Exists, "optional": graph.Optional, "no_longer": graph.NoLonger,
	}
	// A filter's keys go in pairs, by route.Feature.
	parameters = map[graph.Func][]string{
		graph.Filter: {"on_path", "not_on_path", "community", "not_community", "large_community", "not_large_community"},
		graph.Within: {"hops"}, graph.NoLonger: {"than"},
	}
)

func listed(words []string, none string) string {
	if len(words) == 0 {
		return none
	}
	return strings.Join(words, ", ")
}

// call returns the variable that holds a call's result.
func (b *builder) call(e *expr, result graph.Head) (int, error) {
	if e.text == "composite" {
		return b.composite(e, result)
	}
	op, err := b.operator(e, result)
	switch {
	case err != nil:
		return 0, err
	case b.Vertices[op].Func != graph.Filter:
		return b.add(e.line, result, graph.Content{}, op)
	case len(b.Vertices[op].Succs) > 0:
		return b.Vertices[op].Succs[0], nil
	}
	return b.add(e.line, graph.Head{Kind: graph.Set}, graph.Content{}, op)
}

func (b *builder) operator(e *expr, result graph.Head) (int, error) {
	function, known := functions[strings.ReplaceAll(e.text, "-", "_")]
	if !known {
		return 0, errorAt(e.line, "there is no operator %q; use minimum, exists, within, no_longer, optional, filter or composite", e.text)
	}
	if function == graph.NoLonger && result.Kind != graph.Output {
		return 0, errorAt(e.line, "the graph is ill-typed: no_longer compares exports, so it must be the last step")
	}
	operands, err := b.operands(e, parameters[function])
	if op, made := b.shared[site{e, b.inside}]; made || err != nil {
		return op, err
	}
	content := graph.Content{Func: function}
	switch function {
	case graph.Filter:
		content.Tests, err = b.tests(e)
	case graph.Within:
		hops := e.argument("hops")
		if hops == nil {
			return 0, errorAt(e.line, "the graph is ill-typed: within needs its margin, as in within(all, hops = 2)")
		}
		content.Hops, err = number(hops.token, "hops", 0, b.Longest)
	case graph.NoLonger:
		var told []int
		told, err = b.told(e)
		operands = append(operands, told...)
	}
	if err != nil {
		return 0, err
	}
	op, err := b.add(e.line, graph.Head{Kind: graph.Operator}, content, operands...)
	if err == nil && function == graph.NoLonger {
		b.places[op].consumer = b.consumer
	} else if err == nil && !b.free[op] {
		b.shared[site{e, b.inside}] = op
	}
	return op, err
}

func (b *builder) told(e *expr) ([]int, error) {
	than := e.argument("than")
	if than == nil {
		return nil, errorAt(e.line, "the graph is ill-typed: no_longer needs networks to compare with, as in no_longer(all, than = others)")
	}
	list, err := words([]*expr{than.value()})
	if err != nil {
		return nil, err
	}
	asns, err := b.networks(list, b.named)
	if asns = slices.DeleteFunc(asns, func(asn uint32) bool { return asn == b.consumer }); err == nil && len(asns) == 0 {
		err = errorAt(than.line, "there is no other network to compare AS%d with", b.consumer)
	}
	if err != nil {
		return nil, err
	}
	return b.sources(e.line, graph.Told, asns...)
}

func (b *builder) tests(e *expr) (tests []graph.Test, err error) {
	for i, key := range parameters[graph.Filter] {
		arg := e.argument(key)
		if arg == nil {
			continue
		}
		t := graph.Test{Feature: route.Feature(i / 2), Not: i%2 == 1}
		if t.Values, err = b.values(t.Feature, arg); err != nil {
			return nil, err
		}
		if b.entries += len(t.Values); b.entries > graph.MaxEntries {
			return nil, errorAt(arg.line, "the graph is too large: its filters list more than %d values", graph.MaxEntries)
		} else if len(t.Values) == 0 {
			return nil, errorAt(arg.line, "the list for %s is empty; fill it, or leave it out", key)
		}
		tests = append(tests, t)
	}
	if tests == nil {
		return nil, errorAt(e.line, "the graph is ill-typed: filter needs one of %s", listed(parameters[graph.Filter], ""))
	}
	return tests, nil
}

func (b *builder) values(feature route.Feature, arg *expr) (values []route.Value, err error) {
	list, err := words([]*expr{arg.value()})
	if err != nil {
		return nil, err
	}
	if feature == route.OnPath {
		asns, err := b.networks(list, nil)
		if err != nil {
			return nil, err
		}
		for _, asn := range asns {
			values = append(values, route.Value{asn})
		}
		return values, nil
	}
	for _, t := range list {
		v, err := feature.ParseCommunity(t.text)
		if values = append(values, v); err != nil {
			return nil, errorAt(t.line, "the graph is ill-typed: %v", err)
		}
	}
	return route.NewValues(values), b.work(arg.line, len(list))
}

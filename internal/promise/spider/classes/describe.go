package classes

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A Summary is a policy, or one neighbour's terms, in words.
type Summary struct {
	Elector uint32 `json:"elector"`
	// Neighbour is set for terms.
	Neighbour uint32           `json:"neighbour,omitempty"`
	Point     string           `json:"point,omitempty"`
	Window    string           `json:"window"`
	Scope     route.Prefixes   `json:"scope"`
	Producers []uint32         `json:"producers,omitempty"`
	Classes   []ClassSummary   `json:"classes"`
	Promises  []PromiseSummary `json:"promises"`
}

// A ClassSummary says which routes a class holds.
type ClassSummary struct {
	Number int    `json:"number"`
	Name   string `json:"name,omitempty"`
	Holds  string `json:"holds"`
}

// A PromiseSummary has a promise's direct preferences, as chains.
type PromiseSummary struct {
	To     []uint32       `json:"to"`
	Prefer []string       `json:"prefer"`
	Scope  route.Prefixes `json:"scope"`
	Watch  []netip.Prefix `json:"watch,omitempty"`
}

func summary(f vpref.Frame, classes Classes, producers []uint32) Summary {
	s := Summary{Elector: f.Elector, Point: f.Point, Window: f.Window.String(), Scope: f.Scope, Producers: producers, Classes: []ClassSummary{}, Promises: []PromiseSummary{}}
	for _, c := range classes {
		s.Classes = append(s.Classes, ClassSummary{c.Number, c.Name, c.describe()})
	}
	return s
}

// Summary describes the whole policy.
func (p *Policy) Summary() Summary {
	s := summary(p.Frame, p.Classes, p.Producers)
	for _, first := range p.distinctConsumers() {
		promise := p.Promises[first]
		to := slices.DeleteFunc(slices.Clone(p.Producers), func(asn uint32) bool { return p.Promises[asn] != promise })
		s.Promises = append(s.Promises, PromiseSummary{to, promise.Describe(p.Classes), promise.Scope, promise.Watch})
	}
	return s
}

// Summary describes all that the terms tell their neighbour.
func (t *Terms) Summary() Summary {
	s := summary(t.Frame, t.Own, nil)
	if t.Promise != nil {
		s = summary(t.Frame, t.Classes, t.Producers)
		s.Promises = []PromiseSummary{{[]uint32{t.Neighbour}, t.Promise.Describe(t.Classes), t.Promise.Scope, t.Promise.Watch}}
	}
	s.Neighbour = t.Neighbour
	return s
}

func list[T any](items []T, between string, word func(T) string) string {
	var words []string
	for _, item := range items {
		words = append(words, word(item))
	}
	return strings.Join(words, between)
}

func asName(asn uint32) string {
	if asn == 0 {
		return "the elector itself"
	}
	return fmt.Sprintf("AS%d", asn)
}

func (s Summary) String() string {
	var out strings.Builder
	line := func(show bool, format string, args ...any) {
		if show {
			fmt.Fprintf(&out, format+"\n", args...)
		}
	}
	line(true, "Elector:   AS%d", s.Elector)
	line(s.Neighbour != 0, "Terms for: AS%d", s.Neighbour)
	line(s.Point != "", "Point:     %s", s.Point)
	line(true, "Window:    %s", s.Window)
	line(true, "Scope:     %s", list(s.Scope, ", ", netip.Prefix.String))
	line(s.Producers != nil, "Producers: %s", list(s.Producers, ", ", asName))
	line(true, "Classes:")
	for _, c := range s.Classes {
		line(true, "  %3d  %s%s", c.Number, strings.TrimPrefix(c.Name+": ", ": "), c.Holds)
	}
	for _, p := range s.Promises {
		line(true, "Promise to %s:\n  %s", list(p.To, ", ", asName), strings.Join(p.Prefer, "\n  "))
		line(!slices.Equal(p.Scope, route.Everything()), "  only within %s", list(p.Scope, ", ", netip.Prefix.String))
		line(p.Watch != nil, "  watching %s", list(p.Watch, ", ", netip.Prefix.String))
		line(p.Watch == nil, "  watching no prefix, so a withheld route cannot be caught")
	}
	return out.String()
}

func (f feature) word(v route.Value) string {
	switch f {
	case community:
		return fmt.Sprintf("%d:%d", v[0]>>16, v[0]&0xffff)
	case largeCommunity:
		return fmt.Sprintf("%d:%d:%d", v[0], v[1], v[2])
	default:
		return asName(v[0])
	}
}

func (c Class) describe() string {
	var parts []string
	for _, test := range c.conditions {
		part := [...]string{"from ", "through ", "tagged ", "tagged ", "within "}[test.feature] +
			list(test.values, " or ", test.feature.word) + list(test.prefixes, " or ", netip.Prefix.String)
		if test.not {
			part = "not " + part
		}
		parts = append(parts, part)
	}
	switch {
	case c.shortest == c.longest:
		parts = append(parts, fmt.Sprintf("of length %d", c.longest))
	case c.longest < anyLength:
		parts = append(parts, fmt.Sprintf("of length %d to %d", c.shortest, c.longest))
	case c.shortest > 0:
		parts = append(parts, fmt.Sprintf("of length %d or more", c.shortest))
	}
	kind := "any route "
	if c.otherwise {
		kind = "any other route "
	}
	return strings.TrimSpace(kind + strings.Join(parts, ", "))
}

// Describe words a promise as its direct preferences, one chain a line.
func (p *Promise) Describe(classes Classes) (lines []string) {
	var direct order
	for worse, above := range p.above {
		direct[worse] = above
		for via := range above.All() {
			direct[worse] = direct[worse].Without(p.above[via])
		}
	}
	var below [mtt.MaxWidth][]int
	for worse := range direct {
		for better := range direct[worse].All() {
			below[better] = append(below[better], worse)
		}
	}
	tops := make([]int, mtt.MaxWidth)
	for i := range tops {
		tops[i] = i
	}
	rank := func(class int) int { return len(slices.Collect(p.above[class].All())) }
	slices.SortStableFunc(tops, func(a, b int) int { return rank(a) - rank(b) })
	for _, top := range tops {
		for len(below[top]) > 0 {
			chain := []string{classes.Name(top)}
			for c := top; len(below[c]) > 0; chain = append(chain, classes.Name(c)) {
				next := below[c][0]
				below[c], c = below[c][1:], next
			}
			lines = append(lines, strings.Join(chain, " > "))
		}
	}
	return lines
}

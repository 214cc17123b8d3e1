// Package policy compiles a policy file to a route-flow graph, an access policy and
// promises, and says whether they fit together.
package policy

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// The limits on a policy, beside those on its graph.
const (
	MaxWindow = time.Hour
	// MaxPrefixes bounds the scope, and the prefixes that one network watches.
	MaxPrefixes = 50_000

	defaultLongest = 31
)

// A Policy is an elector's graph, who may see what of it, and what it promises. It
// must not be changed.
type Policy struct {
	vpref.Frame
	Plan   *graph.Plan
	Access graph.Access
	// Places go with the graph's vertices. No neighbour is told them.
	Places []Place
	// Neighbours are the networks that take part, in order.
	Neighbours []uint32
	// Promises and Watch are by consumer.
	Promises map[uint32]*graph.Plan
	Watch    map[uint32][]netip.Prefix
}

// A Place is where in the file a vertex comes from.
type Place struct {
	// Name is empty for a source, and for a step inside an expression.
	Name string
	Line int
	// Inside is the operator of the composite that holds the vertex, or -1.
	Inside int
	// consumer is the only network whose output the vertex was made for, or 0.
	consumer uint32
}

// Load reads and compiles a policy file. Its errors are of type config.Error.
func Load(path string) (*Policy, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse is Load for text that is at hand.
func Parse(name string, text []byte) (*Policy, error) {
	p, err := compile(string(text))
	if at := new(lineError); errors.As(err, &at) && at.line > 0 {
		return nil, config.Errorf("%s:%d: %w", name, at.line, err)
	} else if err != nil {
		return nil, config.Errorf("%s: %w", name, err)
	}
	return p, nil
}

func compile(text string) (*Policy, error) {
	f, err := read(text)
	if err != nil {
		return nil, err
	}
	p := &Policy{Access: graph.Access{}, Promises: map[uint32]*graph.Plan{}, Watch: map[uint32][]netip.Prefix{}}
	c := &compiler{file: f, Policy: p}
	for _, step := range []func() error{c.frame, c.definitions, c.build, c.watch, c.grant} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return p, nil
}

type compiler struct {
	*file
	*Policy
	longest int
	// named has the unchecked networks too.
	named []uint32
	whole *builder
	// unused is held back, as a mistake in an expression explains more.
	unused error
}

func number(t token, key string, low, high int) (int, error) {
	n, err := strconv.Atoi(t.text)
	if err != nil || n < low || n > high {
		return 0, errorAt(t.line, "%s is %q; give a whole number from %d to %d", key, t.text, low, high)
	}
	return n, nil
}

func (c *compiler) frame() (err error) {
	one := func(key, otherwise string) token { return append(c.settings[key], token{text: otherwise})[0] }
	var elector config.ASN
	var window config.Duration
	switch version, asn, point, w := one("version", "1"), one("elector", ""), one("point", ""), one("window", "1m"); {
	case version.text != "1":
		return errorAt(version.line, "version is %s, and this build reads version 1; correct it, or upgrade routeproof", version.text)
	case elector.UnmarshalText([]byte(asn.text)) != nil:
		return errorAt(asn.line, "elector is missing, or is no AS number; name the network that promises, as in \"elector 64500\"")
	case strings.ContainsAny(point.text, ":/"):
		return errorAt(point.line, "point is %q; use letters, digits, dots, dashes and underscores", point.text)
	case window.UnmarshalText([]byte(w.text)) != nil || window.Duration < 0 || window.Duration > MaxWindow:
		return errorAt(w.line, "window is %q; give a time from 0s to 1h, such as 30s", w.text)
	default:
		c.Frame = vpref.Frame{Elector: uint32(elector), Point: point.text, Window: window.Truncate(time.Millisecond), Scope: route.Everything()}
	}
	if c.longest, err = number(one("longest", fmt.Sprint(defaultLongest)), "longest", 1, graph.MaxLongest); err != nil {
		return err
	}
	if scope := c.settings["scope"]; scope != nil {
		list, err := prefixes(nil, scope)
		if err != nil {
			return err
		}
		c.Scope = route.NewPrefixes(list)
	}
	c.named, c.Neighbours, err = c.neighbours(c.Elector)
	return err
}

func prefixes(list []netip.Prefix, more []token) ([]netip.Prefix, error) {
	for _, t := range more {
		p, err := config.ParsePrefix(t.text)
		if list = append(list, p); err != nil {
			return nil, errorAt(t.line, "%v", err)
		} else if len(list) > MaxPrefixes {
			return nil, errorAt(t.line, "the list has more than %d prefixes; shorten it", MaxPrefixes)
		}
	}
	return list, nil
}

func (c *compiler) watch() error {
	for _, cl := range c.watches {
		list, err := words(cl.what)
		if err != nil {
			return err
		}
		watchers, err := c.networks(cl.whom, slices.Sorted(maps.Keys(c.Promises)))
		if err != nil {
			return err
		}
		for _, asn := range watchers {
			if c.Promises[asn] == nil {
				return errorAt(cl.line, "AS%d is promised nothing, so it has nothing to watch", asn)
			}
			before := len(c.Watch[asn])
			if c.Watch[asn], err = prefixes(c.Watch[asn], list); err != nil {
				return err
			}
			if i := slices.IndexFunc(c.Watch[asn][before:], func(p netip.Prefix) bool { return !c.Scope.Contains(p) }); i >= 0 {
				return errorAt(list[i].line, "%s is outside the scope", list[i].text)
			}
			if err := c.work(cl.line, len(list)); err != nil {
				return err
			}
		}
	}
	for asn, list := range c.Watch {
		c.Watch[asn] = slices.Compact(slices.SortedFunc(slices.Values(list), route.Compare))
	}
	return nil
}

// View returns what a network sees, and each vertex's index in the whole graph.
func (p *Policy) View(asn uint32) (*graph.View, []int, error) {
	part, origin := p.Plan.Restrict(p.Plan.Rights(p.Access, asn))
	view, err := graph.NewView(part, asn)
	return view, origin, err
}

package policy

import (
	"errors"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
)

// definitions refuses cycles, and names that nothing uses, which are most often typing errors.
func (c *compiler) definitions() error {
	const entered, done = 1, 2
	state := map[string]int{}
	var trail []string
	var visit func(e *expr) error
	visit = func(e *expr) error {
		inner := e.args
		if def := c.defined[e.text]; def != nil && !e.call && (e.key == "" || e.key == "as") {
			switch {
			case state[e.text] == entered:
				return errorAt(e.line, "the graph has a cycle: %s needs %s", strings.Join(trail[slices.Index(trail, e.text):], " needs "), e.text)
			case state[e.text] == done:
				return nil
			case len(trail) == maxNesting:
				return errorAt(e.line, "the graph is too large: names are nested more than %d deep", maxNesting)
			}
			state[e.text], trail, inner = entered, append(trail, e.text), []*expr{def}
			defer func() { state[e.text], trail = done, trail[:len(trail)-1] }()
		}
		for _, arg := range inner {
			if err := visit(arg); err != nil {
				return err
			}
		}
		return nil
	}
	for _, cl := range slices.Concat(c.exports, c.promises) {
		if err := visit(cl.what[0]); err != nil {
			return err
		}
	}
	for _, name := range c.order {
		if state[name.text] != done {
			if err := visit(&expr{token: name}); err != nil {
				return err
			}
			if c.unused == nil {
				c.unused = errorAt(name.line, "%q leads to no export or promise; use it, or remove it", name.text)
			}
		}
	}
	return nil
}

// byConsumer lists each network's one clause.
func (c *compiler) byConsumer(clauses []clause, what string) (map[uint32]clause, error) {
	found := map[uint32]clause{}
	for _, cl := range clauses {
		consumers, err := c.networks(cl.whom, append([]uint32{}, c.Neighbours...))
		if err != nil {
			return nil, err
		}
		for _, asn := range consumers {
			if earlier, twice := found[asn]; twice {
				return nil, errorAt(cl.line, "AS%d already has its %s on line %d, and a network has one", asn, what, earlier.line)
			} else if !slices.Contains(c.Neighbours, asn) {
				return nil, errorAt(cl.line, "AS%d is unchecked, so it can have no %s", asn, what)
			}
			found[asn] = cl
		}
	}
	return found, nil
}

// build makes the whole graph, and a graph for each promise. A promise without an
// export is its own implementation.
func (c *compiler) build() error {
	exports, err := c.byConsumer(c.exports, "export")
	if err != nil {
		return err
	}
	promises, err := c.byConsumer(c.promises, "promise")
	if err != nil {
		return err
	}
	if len(promises) == 0 {
		return errorAt(0, "it promises nothing; add a line such as \"promise minimum(64501, 64502) to 64510\"")
	}
	c.whole = c.newBuilder(false)
	for _, asn := range c.Neighbours {
		made, promised := promises[asn]
		export, exported := exports[asn]
		if promised {
			b := c.newBuilder(true)
			if err := b.output(made.what[0], asn); err != nil {
				return err
			}
			if c.Promises[asn], err = b.plan(); err != nil {
				return err
			}
		}
		if !exported {
			export = made
		}
		if promised || exported {
			if err := c.whole.output(export.what[0], asn); err != nil {
				return err
			}
		}
	}
	if c.Plan, err = c.whole.plan(); err != nil {
		return err
	}
	c.Places = c.whole.places
	for _, pair := range c.whole.composites {
		if err := pair.check(c.Plan); err != nil {
			return err
		}
	}
	return c.unused
}

func (b *builder) plan() (*graph.Plan, error) {
	p, err := graph.NewPlan(b.Graph)
	return p, b.locate(err)
}

// locate gives a fault of the graph its line.
func (b *builder) locate(err error) error {
	if f := new(graph.Fault); errors.As(err, &f) {
		return errorAt(b.places[f.Vertex].Line, "%s", f.Text)
	}
	return err
}

// A composite is a result whose inside must keep what is declared of it.
type composite struct {
	line, result int
	declared     *graph.Plan
}

func (c composite) check(p *graph.Plan) error {
	if differences := p.Differences(c.result, p.Inside, c.declared); differences != nil {
		return errorAt(c.line, "the composite's inside does not keep what \"as\" declares: %s", differences[0])
	}
	return nil
}

package graph

import (
	"fmt"
	"slices"
	"strings"
)

const longestExpression = 2000

// Expression writes what is seen of a vertex as a policy file would, with "?"
// where the view ends. A composite stands as what it declares.
func (p *Plan) Expression(v int) string {
	vertex, op := &p.Vertices[v], v
	if vertex.Kind != Operator {
		op = p.Outside(v)
	}
	switch {
	case vertex.Kind == Input && vertex.Network == 0:
		return "self"
	case vertex.Kind == Rest:
		return "anybody else"
	case vertex.Kind.IsSource():
		return fmt.Sprintf("AS%d", vertex.Network)
	case op < 0:
		return "?"
	}
	var operands, told []string
	for _, from := range p.nodes[op].in {
		if p.Vertices[from].Kind == Told {
			told = append(told, p.Expression(from))
		} else {
			operands = append(operands, p.Expression(from))
		}
	}
	slices.Sort(operands)
	if !p.Vertices[op].Complete {
		operands = append(operands, "?")
	}
	if slices.Sort(told); told != nil {
		operands = append(operands, "than = ["+strings.Join(told, ", ")+"]")
	}
	inside := strings.Join(append(operands, p.Vertices[op].Arguments()...), ", ")
	if len(inside) > longestExpression {
		inside = inside[:longestExpression] + "..."
	}
	if !p.Vertices[op].Readable {
		return "?(" + inside + ")"
	}
	return fmt.Sprintf("%s(%s)", p.Vertices[op].Func, inside)
}

package draw

import (
	"cmp"
	"slices"
)

// The measures, in pixels. Labels are in a monospaced font, so their width is known.
const (
	charWidth  = 7.8
	lineHeight = 17.0
	padding    = 12.0
	columnGap  = 64.0
	rowGap     = 16.0
)

// A box is a node's place, or with no size a point where an edge crosses a column.
type box struct {
	column        int
	x, y          float64 // of its centre
	width, height float64
	before, after []*box
}

// A layout has the nodes in columns from left to right, and each edge's boxes.
type layout struct {
	boxes         []*box
	routes        [][]*box
	widths        []float64
	width, height float64
}

func (p *Picture) layOut() *layout {
	l := &layout{}
	for _, n := range p.nodes {
		longest := slices.MaxFunc(n.lines, func(a, b string) int { return len(a) - len(b) })
		l.boxes = append(l.boxes, &box{width: charWidth*float64(len(longest)) + 2*padding, height: lineHeight*float64(len(n.lines)) + padding})
	}
	for moved := true; moved; {
		moved = false
		for _, e := range p.edges {
			if from, to := l.boxes[e.from], l.boxes[e.to]; to.column <= from.column {
				to.column, moved = from.column+1, true
			}
		}
	}
	all := slices.Clone(l.boxes)
	for _, e := range p.edges {
		route := []*box{l.boxes[e.from]}
		for last := route[0]; last != l.boxes[e.to]; last = route[len(route)-1] {
			next := l.boxes[e.to]
			if next.column > last.column+1 {
				next = &box{column: last.column + 1}
				all = append(all, next)
			}
			last.after, next.before, route = append(last.after, next), append(next.before, last), append(route, next)
		}
		l.routes = append(l.routes, route)
	}
	var columns [][]*box
	for _, b := range all {
		for len(columns) <= b.column {
			columns, l.widths = append(columns, nil), append(l.widths, 0)
		}
		columns[b.column], l.widths[b.column] = append(columns[b.column], b), max(l.widths[b.column], b.width)
	}
	l.place(columns, all)
	return l
}

// place draws each box toward its neighbours, in sweeps to and fro.
func (l *layout) place(columns [][]*box, all []*box) {
	for range 3 {
		for _, column := range slices.Backward(columns) {
			settle(column, func(b *box) []*box { return b.after })
		}
		for _, column := range columns {
			settle(column, func(b *box) []*box { return b.before })
		}
	}
	top := 0.0
	for i, b := range all {
		if i == 0 || b.y-b.height/2 < top {
			top = b.y - b.height/2
		}
	}
	for i, column := range columns {
		for _, b := range column {
			b.x, b.y = l.width+l.widths[i]/2, b.y-top
			l.height = max(l.height, b.y+b.height/2)
		}
		l.width += l.widths[i] + columnGap
	}
	l.width -= columnGap
}

// settle orders a column by where its boxes would like to be, and spreads them so
// that none overlap and on average they are there.
func settle(column []*box, toward func(*box) []*box) {
	for _, b := range column {
		if others := toward(b); len(others) > 0 {
			b.y = 0
			for _, o := range others {
				b.y += o.y / float64(len(others))
			}
		}
	}
	slices.SortStableFunc(column, func(a, b *box) int { return cmp.Compare(a.y, b.y) })
	pushed := 0.0
	for i := 1; i < len(column); i++ {
		above, b := column[i-1], column[i]
		y := max(b.y, above.y+(above.height+b.height)/2+rowGap)
		b.y, pushed = y, pushed+y-b.y
	}
	for _, b := range column {
		b.y -= pushed / float64(len(column))
	}
}

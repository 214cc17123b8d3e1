package classes

import (
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

func appendPrefixes(out []byte, list []netip.Prefix) []byte {
	return wire.AppendList(out, list, wire.AppendPrefix)
}

// A decoder reads the lists of one set of terms, which share a limit.
type decoder struct {
	*wire.Reader
	left int
}

func (d *decoder) prefixList() []netip.Prefix {
	list := wire.Ascending(d.Reader, d.left, (*wire.Reader).Prefix, route.Compare)
	d.left -= len(list)
	return list
}

func (d *decoder) prefixes() route.Prefixes {
	list := d.prefixList()
	if !slices.Equal(route.NewPrefixes(list), list) {
		d.Fail("one prefix of a set covers another")
	}
	return list
}

func (d *decoder) frame(elector uint32) vpref.Frame {
	return vpref.Frame{Elector: elector, Point: d.Name(maxName), Window: time.Duration(d.Uint(uint64(maxWindow.Milliseconds()))) * time.Millisecond, Scope: d.prefixes()}
}

func appendCondition(out []byte, c condition) []byte {
	out = wire.AppendBool(append(out, byte(c.feature)), c.not)
	if c.feature == prefix {
		return appendPrefixes(out, c.prefixes)
	}
	return c.feature.ofValues().AppendValues(out, c.values)
}

func (d *decoder) condition(r *wire.Reader) condition {
	c := condition{feature: feature(r.Int(int(prefix))), not: r.Bool()}
	if c.feature == prefix {
		c.prefixes = d.prefixes()
		return c
	}
	if c.values = c.feature.ofValues().ReadValues(r, &d.left); c.feature == onPath && c.values.Has(route.Value{}) {
		r.Fail("a class asks for AS 0 on the path")
	}
	return c
}

func (cs Classes) append(out []byte) []byte {
	return wire.AppendList(out, cs, func(out []byte, c Class) []byte {
		out = wire.AppendBool(wire.AppendBlob(wire.AppendUint(out, c.Number), c.Name), c.otherwise)
		return wire.AppendList(wire.AppendUint(wire.AppendUint(out, c.shortest), c.longest), c.conditions, appendCondition)
	})
}

func (d *decoder) classes(width int) Classes {
	return wire.Ascending(d.Reader, width, func(r *wire.Reader) Class {
		return Class{r.Int(width - 1), r.Name(maxName), r.Bool(), r.Int(anyLength), r.Int(anyLength), wire.List(r, 2*len(featureKeys), d.condition)}
	}, func(a, b Class) int { return a.Number - b.Number })
}

// ranked lists the numbers of width classes, and Null.
func ranked(width int) (numbers []int) {
	for i := range width {
		numbers = append(numbers, i)
	}
	return append(numbers, Null)
}

func (p *Promise) append(out []byte, width int) []byte {
	out = appendPrefixes(appendPrefixes(out, p.Scope), p.Watch)
	for _, class := range ranked(width) {
		out = wire.AppendList(out, slices.Collect(p.above[class].All()), wire.AppendUint[int])
	}
	return out
}

func (d *decoder) promise(width int) *Promise {
	p := &Promise{Scope: d.prefixes(), Watch: d.prefixList()}
	for _, class := range ranked(width) {
		for _, better := range wire.Ascending(d.Reader, mtt.MaxWidth, func(r *wire.Reader) int { return r.Int(Null) }, func(a, b int) int { return a - b }) {
			if p.above[class].Add(better); better == class || better >= width && better != Null {
				d.Fail("its order names a class that cannot be there")
			}
		}
	}
	closed := p.above
	if closed.close(); closed != p.above {
		d.Fail("its preferences are not a partial order")
	}
	return p
}

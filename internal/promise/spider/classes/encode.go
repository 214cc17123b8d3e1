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

// readAscending reads a list that must be in order and without repeats.
func readAscending[T any](r *wire.Reader, limit int, each func(*wire.Reader) T, compare func(a, b T) int) []T {
	list := wire.List(r, limit, each)
	for i := 1; i < len(list); i++ {
		if compare(list[i-1], list[i]) >= 0 {
			r.Fail("a list is out of order")
		}
	}
	return list
}

// A decoder reads the lists of one set of terms, which share a limit.
type decoder struct {
	*wire.Reader
	left int
}

func (d *decoder) prefixList() []netip.Prefix {
	list := readAscending(d.Reader, d.left, (*wire.Reader).Prefix, route.Compare)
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

func appendFrame(out []byte, f vpref.Frame) []byte {
	return appendPrefixes(wire.AppendUint(wire.AppendBlob(out, f.Point), uint64(f.Window.Milliseconds())), f.Scope)
}

func (d *decoder) frame(elector uint32) vpref.Frame {
	return vpref.Frame{Elector: elector, Point: d.Name(maxName), Window: time.Duration(d.Uint(uint64(maxWindow.Milliseconds()))) * time.Millisecond, Scope: d.prefixes()}
}

func (f feature) words() int {
	if f == largeCommunity {
		return 3
	}
	return 1
}

func appendCondition(out []byte, c condition) []byte {
	out = wire.AppendBool(append(out, byte(c.feature)), c.not)
	if c.feature == prefix {
		return appendPrefixes(out, c.prefixes)
	}
	return wire.AppendList(out, c.values, func(out []byte, v value) []byte {
		for _, n := range v[:c.feature.words()] {
			out = wire.AppendUint(out, n)
		}
		return out
	})
}

func (d *decoder) condition(r *wire.Reader) condition {
	c := condition{feature: feature(r.Int(int(prefix))), not: r.Bool()}
	if c.feature == prefix {
		c.prefixes = d.prefixes()
		return c
	}
	c.values = readAscending(r, d.left, func(r *wire.Reader) (v value) {
		for i := range c.feature.words() {
			v[i] = r.Uint32()
		}
		return v
	}, compareValues)
	if d.left -= len(c.values); c.feature == onPath && c.lists(value{}) {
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
	return readAscending(d.Reader, width, func(r *wire.Reader) Class {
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
		for _, better := range readAscending(d.Reader, mtt.MaxWidth, func(r *wire.Reader) int { return r.Int(Null) }, func(a, b int) int { return a - b }) {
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

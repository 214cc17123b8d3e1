package route

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/wire"
)

// A Feature is what a Test looks at.
type Feature uint8

// The features.
const (
	OnPath Feature = iota
	Community
	LargeCommunity
)

var featureNames = [...]string{"on_path", "community", "large_community"}

func (f Feature) String() string { return featureNames[f] }

// A Value is a large community, or an AS number or a community and two zeros.
type Value = Large

func compareValues(a, b Value) int { return slices.Compare(a[:], b[:]) }

// Values are in order, and without repeats.
type Values []Value

// NewValues sorts a list.
func NewValues(list []Value) Values {
	return slices.Compact(slices.SortedFunc(slices.Values(list), compareValues))
}

// Has reports whether v is one of them.
func (vs Values) Has(v Value) bool {
	_, found := slices.BinarySearchFunc(vs, v, compareValues)
	return found
}

// HasAny reports whether the route has one of some values for a feature.
func (r Route) HasAny(f Feature, vs Values) bool {
	switch f {
	case OnPath:
		for step := range r.Path().Steps() {
			if vs.Has(Value{step.ASN}) {
				return true
			}
		}
	case Community:
		for tag := range r.Tags().Communities() {
			if vs.Has(Value{tag}) {
				return true
			}
		}
	case LargeCommunity:
		for tag := range r.Tags().Large() {
			if vs.Has(tag) {
				return true
			}
		}
	}
	return false
}

// Keep drops the communities that are not wanted.
func (r Route) Keep(wanted func(Feature, Value) bool) Route {
	if r.Tags() == "" {
		return r
	}
	small := slices.DeleteFunc(slices.Collect(r.Tags().Communities()), func(c uint32) bool { return !wanted(Community, Value{c}) })
	large := slices.DeleteFunc(slices.Collect(r.Tags().Large()), func(l Large) bool { return !wanted(LargeCommunity, l) })
	return r.With(NewTags(small, large))
}

func (f Feature) words() int {
	if f == LargeCommunity {
		return 3
	}
	return 1
}

// AppendValues encodes some values of the feature.
func (f Feature) AppendValues(out []byte, vs Values) []byte {
	return wire.AppendList(out, vs, func(out []byte, v Value) []byte {
		for _, word := range v[:f.words()] {
			out = wire.AppendUint(out, word)
		}
		return out
	})
}

// ReadValues reads what AppendValues wrote, and takes their number off a budget.
func (f Feature) ReadValues(r *wire.Reader, budget *int) Values {
	vs := wire.Ascending(r, *budget, func(r *wire.Reader) (v Value) {
		for i := range f.words() {
			v[i] = r.Uint32()
		}
		return v
	}, compareValues)
	*budget -= len(vs)
	return vs
}

var wellKnown = map[string]uint32{
	"graceful-shutdown": 0xffff0000, "blackhole": 0xffff029a,
	"no-export": 0xffffff01, "no-advertise": 0xffffff02, "no-export-subconfed": 0xffffff03, "no-peer": 0xffffff04,
}

func numbers(text string, count, bits int) (v Value, ok bool) {
	parts := strings.Split(text, ":")
	for i := 0; i < count && len(parts) == count; i++ {
		n, err := strconv.ParseUint(strings.TrimSpace(parts[i]), 10, bits)
		if err != nil {
			return v, false
		}
		v[i] = uint32(n)
	}
	return v, len(parts) == count
}

// ParseCommunity reads a large community, or else "64496:100" or a well-known name such as "no-export".
func (f Feature) ParseCommunity(text string) (Value, error) {
	if f == LargeCommunity {
		if v, ok := numbers(text, 3, 32); ok {
			return v, nil
		}
		return Value{}, fmt.Errorf("%.60q is not a large community such as \"64496:1:100\"", text)
	} else if c, ok := wellKnown[strings.ReplaceAll(strings.ToLower(strings.TrimSpace(text)), "_", "-")]; ok {
		return Value{c}, nil
	} else if v, ok := numbers(text, 2, 16); ok {
		return Value{v[0]<<16 | v[1]}, nil
	}
	return Value{}, fmt.Errorf("%.60q is not a community such as \"64496:100\" or \"no-export\"; each half is at most 65535", text)
}

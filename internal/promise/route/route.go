// Package route holds the parts of a BGP route that promises speak of, and
// tables of such routes.
package route

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// MaxSize is the limit on a route's encoding: twice a whole ordinary BGP message.
const MaxSize = 8192

// A Route is an AS path and Tags. As a string it is small, and can be compared
// and interned. Get one only from this package's functions.
type Route string

// Null is the absence of a route.
const Null Route = ""

// Tags are a route's communities and large communities, sorted and without repeats.
type Tags string

// A Large is a large community (RFC 8092).
type Large = [3]uint32

// NewTags puts communities in their one order.
func NewTags(communities []uint32, large []Large) Tags {
	if len(communities)+len(large) == 0 {
		return ""
	}
	communities = slices.Compact(slices.Sorted(slices.Values(communities)))
	large = slices.Compact(slices.SortedFunc(slices.Values(large), func(a, b Large) int { return slices.Compare(a[:], b[:]) }))
	out := binary.BigEndian.AppendUint16(nil, uint16(len(communities)))
	for _, c := range communities {
		out = binary.BigEndian.AppendUint32(out, c)
	}
	for _, l := range large {
		for _, part := range l {
			out = binary.BigEndian.AppendUint32(out, part)
		}
	}
	return Tags(out)
}

// WireTags reads the values of the COMMUNITIES and LARGE_COMMUNITY attributes.
func WireTags(communities, large string) Tags {
	return NewTags(slices.Collect(eachCommunity(communities)), slices.Collect(eachLarge(large)))
}

func u16[S ~string](s S) int { return int(s[0])<<8 | int(s[1]) }

func u32(s string) uint32 { return uint32(u16(s))<<16 | uint32(u16(s[2:])) }

func eachCommunity(s string) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for i := 0; i+4 <= len(s) && yield(u32(s[i:])); i += 4 {
		}
	}
}

func eachLarge(s string) iter.Seq[Large] {
	return func(yield func(Large) bool) {
		for i := 0; i+12 <= len(s) && yield(Large{u32(s[i:]), u32(s[i+4:]), u32(s[i+8:])}); i += 12 {
		}
	}
}

func (t Tags) split() (communities, large string) {
	if t == "" {
		return "", ""
	}
	end := 2 + 4*u16(t)
	return string(t[2:end]), string(t[end:])
}

// Communities yields the communities in order.
func (t Tags) Communities() iter.Seq[uint32] {
	s, _ := t.split()
	return eachCommunity(s)
}

// Large yields the large communities in order.
func (t Tags) Large() iter.Seq[Large] {
	_, s := t.split()
	return eachLarge(s)
}

// New makes a route. Its only error is for one over MaxSize.
func New(path rib.Path, tags Tags) (Route, error) {
	if size := 2 + len(path) + len(tags); size > MaxSize {
		return Null, fmt.Errorf("a route's path and communities take %d bytes, and the limit is %d", size, MaxSize)
	}
	return join(path, tags), nil
}

func join(path rib.Path, tags Tags) Route {
	return Route(string([]byte{byte(len(path) >> 8), byte(len(path))}) + string(path) + string(tags))
}

// Via makes a route over a plain sequence of up to 255 ASes, with no tags.
func Via(asns ...uint32) Route {
	if len(asns) == 0 {
		return join("", "")
	}
	return join(rib.Path("").Add(rib.Sequence, asns...), "")
}

// Path is the AS path, which is empty for Null and for a network's own route.
func (r Route) Path() rib.Path {
	if r == Null {
		return ""
	}
	return rib.Path(r[2 : 2+u16(r)])
}

// Tags are the communities.
func (r Route) Tags() Tags {
	if r == Null {
		return ""
	}
	return Tags(r[2+u16(r):])
}

// With returns the route with other tags. Null stays Null.
func (r Route) With(tags Tags) Route {
	if r == Null || r.Tags() == tags {
		return r
	}
	return join(r.Path(), tags)
}

// String gives the path, and the communities in brackets.
func (r Route) String() string {
	if r == Null {
		return "no route"
	}
	text := r.Path().String()
	if text == "" {
		text = "(own route)"
	}
	var tags []string
	for c := range r.Tags().Communities() {
		tags = append(tags, fmt.Sprintf("%d:%d", c>>16, c&0xffff))
	}
	for l := range r.Tags().Large() {
		tags = append(tags, fmt.Sprintf("%d:%d:%d", l[0], l[1], l[2]))
	}
	if tags != nil {
		text += " [" + strings.Join(tags, " ") + "]"
	}
	return text
}

var errMalformed = errors.New("a route is malformed")

// Read reads what wire.AppendBlob wrote of a Route, which may be Null.
func Read(r *wire.Reader) Route {
	s := Route(r.Blob(MaxSize))
	if s != Null && (len(s) < 2 || 2+u16(s) > len(s) || !validPath(s.Path()) || !s.Tags().valid()) {
		r.Fail("%w", errMalformed)
		return Null
	}
	return s
}

// ReadTags reads what wire.AppendBlob wrote of Tags.
func ReadTags(r *wire.Reader) Tags {
	t := Tags(r.Blob(MaxSize))
	if !t.valid() {
		r.Fail("%w", errMalformed)
		return ""
	}
	return t
}

func (t Tags) valid() bool {
	if t == "" {
		return true
	}
	if len(t) <= 2 || 2+4*u16(t) > len(t) {
		return false
	}
	communities, large := t.split()
	return ascending(communities, 4) && ascending(large, 12)
}

func ascending(s string, size int) bool {
	for ; len(s) >= 2*size; s = s[size:] {
		if s[:size] >= s[size:2*size] {
			return false
		}
	}
	return len(s)%size == 0
}

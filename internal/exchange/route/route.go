// Package route holds a BGP route as a route server passes it on (RFC 7947):
// with its next hop and its attributes as they came.
//
// The attributes stay encoded. GoBGP's types would not give back every byte, and
// would cost a full table several times the memory.
package route

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/bgp/rib"
)

// MaxAttributes is the limit on a route's attributes, in bytes. With it, any route fits in one UPDATE.
const MaxAttributes = 4000

// A Route is valid and never changes.
type Route struct {
	// encoded is the next hop's length, the next hop, then the attributes.
	encoded string

	Path       rib.Path
	PathLength int
	Origin     uint8
	MED        uint32
}

// New checks a route. The next hop is 4 or 16 bytes, or 32 with a link-local address.
func New(nextHop []byte, attributes message.Attributes) (*Route, error) {
	addr, _ := netip.AddrFromSlice(nextHop[:min(len(nextHop), 16)])
	linkLocal, _ := netip.AddrFromSlice(nextHop[min(len(nextHop), 16):])
	if !addr.IsValid() || len(nextHop) > 16 && (!linkLocal.Is6() || !linkLocal.IsLinkLocalUnicast()) {
		return nil, errors.New("the next hop is missing or malformed")
	}
	r, encoded := new(Route), append([]byte{byte(len(nextHop))}, nextHop...)
	var path []byte
	hasOrigin := false
	for _, a := range tidy(attributes) {
		if err := check(a); err != nil {
			return nil, err
		}
		switch encoded = a.Append(encoded); a.Type {
		case bgp.BGP_ATTR_TYPE_ORIGIN:
			r.Origin, hasOrigin = a.Value[0], true
		case bgp.BGP_ATTR_TYPE_AS_PATH:
			path = a.Value
		case bgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC:
			r.MED = be.Uint32(a.Value)
		default:
		}
	}
	r.encoded, r.Path = string(encoded), rib.Path(path)
	var err error
	switch r.PathLength, err = pathLength(path); {
	case err != nil:
		return nil, err
	case !hasOrigin:
		return nil, errors.New("the origin is missing")
	case len(encoded)-1-len(nextHop) > MaxAttributes:
		return nil, fmt.Errorf("the attributes are longer than the limit of %d bytes", MaxAttributes)
	}
	return r, nil
}

// Decode undoes Encode, and checks the route as New does.
func Decode(data []byte) (*Route, error) {
	c := message.Cursor{Data: data}
	nextHop := c.Bytes(c.U8())
	var attributes message.Attributes
	if err := attributes.Read(c.Data); err != nil {
		return nil, err
	}
	return New(nextHop, attributes)
}

// Encode returns what is sealed.
func (r *Route) Encode() []byte { return []byte(r.encoded) }

// Equal compares two routes, either of which may be nil.
func (r *Route) Equal(other *Route) bool {
	return r == other || r != nil && other != nil && r.encoded == other.encoded
}

// NextHopField is the next hop as BGP writes it.
func (r *Route) NextHopField() []byte { return []byte(r.encoded[1:][:r.encoded[0]]) }

// NextHop is the global next hop.
func (r *Route) NextHop() netip.Addr {
	addr, _ := netip.AddrFromSlice([]byte(r.encoded[1:][:min(r.encoded[0], 16)])) // New checked it
	return addr
}

// Attributes lists the attributes in order of type.
func (r *Route) Attributes() (list message.Attributes) {
	_ = list.Read([]byte(r.encoded[1+r.encoded[0]:])) // New wrote them
	return list
}

// FirstAS is the neighbour's.
func (r *Route) FirstAS() uint32 { return be.Uint32([]byte(r.Path[2:6])) }

// Crosses reports whether an AS is on the path.
func (r *Route) Crosses(asn uint32) bool {
	for step := range r.Path.Steps() {
		if step.ASN == asn {
			return true
		}
	}
	return false
}

// A Community has two parts, or three if it is large (RFC 8092).
type Community []uint32

// Without returns the route less the communities that drop reports. It calls drop once for each.
func (r *Route) Without(drop func(Community) bool) *Route {
	out := *r
	encoded := []byte(r.encoded[:1+r.encoded[0]])
	for _, a := range r.Attributes() {
		if a.Type == bgp.BGP_ATTR_TYPE_COMMUNITIES || a.Type == bgp.BGP_ATTR_TYPE_LARGE_COMMUNITY {
			var kept []byte
			for v := range slices.Chunk(a.Value, forms[a.Type].unit) {
				c := Community{uint32(be.Uint16(v)), uint32(be.Uint16(v[2:]))}
				if len(v) > 4 {
					c = Community{be.Uint32(v), be.Uint32(v[4:]), be.Uint32(v[8:])}
				}
				if !drop(c) {
					kept = append(kept, v...)
				}
			}
			if a.Value = kept; len(kept) == 0 {
				continue
			}
		}
		encoded = a.Append(encoded)
	}
	out.encoded = string(encoded)
	return &out
}

// Make builds a plain route, for demonstrations, benchmarks and tests. It panics on one that is not valid.
func Make(nextHop netip.Addr, path []uint32, communities ...Community) *Route {
	var short, large []byte
	for _, c := range communities {
		if len(c) == 2 {
			short = be.AppendUint32(short, c[0]<<16|c[1])
		} else {
			large = be.AppendUint32(be.AppendUint32(be.AppendUint32(large, c[0]), c[1]), c[2])
		}
	}
	r, err := New(nextHop.AsSlice(), message.Plain([]byte(rib.Path("").Add(rib.Sequence, path...)), short, large))
	if err != nil {
		panic(err)
	}
	return r
}

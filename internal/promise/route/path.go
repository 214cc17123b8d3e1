package route

import (
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/rib"
)

func validPath(p rib.Path) bool {
	for len(p) > 0 {
		if len(p) < 2 || p[0] < rib.Set || p[0] > rib.ConfedSet || p[1] == 0 || 2+4*int(p[1]) > len(p) {
			return false
		}
		p = p[2+4*int(p[1]):]
	}
	return true
}

// Neighbour is the first AS of the path, or 0 for a network's own route.
func (r Route) Neighbour() uint32 {
	if p := r.Path(); p != "" {
		return u32(string(p[2:]))
	}
	return 0
}

// Length is the path's length as BGP counts it: prepending counts, a set counts
// as one, and a confederation's segments count as none.
func (r Route) Length() (n int) {
	for p := r.Path(); p != ""; p = p[2+4*int(p[1]):] {
		switch p[0] {
		case rib.Sequence:
			n += int(p[1])
		case rib.Set:
			n++
		}
	}
	return n
}

// Crosses reports whether an AS is on the path.
func (r Route) Crosses(asn uint32) bool {
	for s := range r.Path().Steps() {
		if s.ASN == asn {
			return true
		}
	}
	return false
}

// IsInput reports whether a producer's route is one that an elector can choose:
// it begins with the producer, and does not loop through the elector.
func (r Route) IsInput(producer, elector uint32) bool {
	return r != Null && r.Neighbour() == producer && !r.Crosses(elector)
}

// Prepend returns the route as an AS passes it on. Null stays Null.
func (r Route) Prepend(asn uint32) Route {
	if r == Null {
		return Null
	}
	path, first := r.Path(), rib.Path("").Add(rib.Sequence, asn)
	if path != "" && path[0] == rib.Sequence && path[1] < 255 {
		return join(rib.Path([]byte{rib.Sequence, path[1] + 1})+first[2:]+path[2:], r.Tags())
	}
	return join(first+path, r.Tags())
}

// Strip undoes any number of Prepends of an AS.
func (r Route) Strip(asn uint32) Route {
	for r.Neighbour() == asn && r.Path() != "" && r.Path()[0] == rib.Sequence {
		path := r.Path()
		if path[1] == 1 {
			r = join(path[6:], r.Tags())
		} else {
			r = join(rib.Path([]byte{rib.Sequence, path[1] - 1})+path[6:], r.Tags())
		}
	}
	return r
}

// SamePath reports whether two routes have one path, however routers have cut
// its sequences into segments. Null has the same path only as Null.
func SamePath(a, b Route) bool {
	return (a == Null) == (b == Null) && (a.Path() == b.Path() || a.Path().String() == b.Path().String())
}

// SamePublicPath is SamePath, but allows for a router that removes private AS numbers.
func SamePublicPath(a, b Route) bool {
	public := func(r Route) (asns []uint32) {
		for step := range r.Path().Steps() {
			if (step.ASN < 64512 || step.ASN > 65534) && step.ASN < 4200000000 {
				asns = append(asns, step.ASN)
			}
		}
		return asns
	}
	if a == Null || b == Null || a.Path() == b.Path() {
		return (a == Null) == (b == Null)
	}
	return a.Neighbour() == b.Neighbour() && (SamePath(a, b) || a.Length() != b.Length() && slices.Equal(public(a), public(b)))
}

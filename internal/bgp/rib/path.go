package rib

import (
	"encoding/binary"
	"iter"
	"strconv"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// The kinds of segment.
const (
	Set            = bgp.BGP_ASPATH_ATTR_TYPE_SET
	Sequence       = bgp.BGP_ASPATH_ATTR_TYPE_SEQ
	ConfedSequence = bgp.BGP_ASPATH_ATTR_TYPE_CONFED_SEQ
	ConfedSet      = bgp.BGP_ASPATH_ATTR_TYPE_CONFED_SET
)

// A Path is an AS_PATH in its wire form with 4-byte numbers. As a string it is
// small, and can be compared and interned.
type Path string

// Add returns the path with one more segment, of 1 to 255 ASes.
func (p Path) Add(kind uint8, asns ...uint32) Path {
	return Path(appendSegment([]byte(p), kind, asns))
}

func appendSegment(out []byte, kind uint8, asns []uint32) []byte {
	out = append(out, kind, byte(len(asns)))
	for _, asn := range asns {
		out = binary.BigEndian.AppendUint32(out, asn)
	}
	return out
}

// A Step is one AS of a path, and its place in its segment.
type Step struct {
	ASN         uint32
	Kind        uint8
	First, Last bool
}

// Steps yields the ASes in order.
func (p Path) Steps() iter.Seq[Step] {
	return func(yield func(Step) bool) {
		for ; len(p) > 0; p = p[2+4*int(p[1]):] {
			for i, n := 0, int(p[1]); i < n; i++ {
				if !yield(Step{binary.BigEndian.Uint32([]byte(p[2+4*i:][:4])), p[0], i == 0, i == n-1}) {
					return
				}
			}
		}
	}
}

// AppendText writes sets as {1,2}, and confederations' segments as (1 2) and [1,2].
func (p Path) AppendText(out []byte) []byte {
	marks := [...]string{Set: "{,}", Sequence: "\x00 \x00", ConfedSequence: "( )", ConfedSet: "[,]"}
	start := len(out)
	for s := range p.Steps() {
		switch {
		case !s.First:
			out = append(out, marks[s.Kind][1])
		case len(out) > start:
			out = append(out, ' ')
		}
		if s.First && s.Kind != Sequence {
			out = append(out, marks[s.Kind][0])
		}
		out = strconv.AppendUint(out, uint64(s.ASN), 10)
		if s.Last && s.Kind != Sequence {
			out = append(out, marks[s.Kind][2])
		}
	}
	return out
}

func (p Path) String() string { return string(p.AppendText(nil)) }

func pathLength[S bgp.AsPathParamInterface](segments []S) (n int) {
	for _, s := range segments {
		switch s.GetType() {
		case Sequence:
			n += len(s.GetAS())
		case Set:
			n++
		}
	}
	return n
}

// mergePaths puts the true 4-byte numbers of AS4_PATH in place of the end of
// AS_PATH, where a 2-byte speaker wrote AS_TRANS (RFC 6793, 4.2.3).
func mergePaths(path []bgp.AsPathParamInterface, as4 []*bgp.As4PathParam) Path {
	keep := pathLength(path) - pathLength(as4)
	if keep < 0 {
		as4 = nil
	}
	out := make([]byte, 0, 64)
	for _, s := range path {
		asns := s.GetAS()
		if kind := s.GetType(); len(as4) > 0 && (kind == Sequence || kind == Set) {
			if keep == 0 {
				break
			}
			if keep--; kind == Sequence {
				asns = asns[:min(keep+1, len(asns))]
				keep -= len(asns) - 1
			}
		}
		out = appendSegment(out, s.GetType(), asns)
	}
	for _, s := range as4 {
		if s.Type == Sequence || s.Type == Set {
			out = appendSegment(out, s.Type, s.AS)
		}
	}
	return Path(out)
}

package routing

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// maxIndexed is how many of a hopSet's prefixes are listed. Finding the routes of a
// larger one takes a pass over the table, which spares a full table an index.
const maxIndexed = 256

type routeKey struct {
	prefix shortPrefix
	metric uint32
}

// A hopSet is a KernelRoute but for its prefix and metric. Many routes share one.
type hopSet struct {
	key       string
	via, dead []Neighbour // sorted; with an Object, via is what it stands for now
	all       []Neighbour // both, sorted
	object    uint32
	protocol  uint8
	users     int
	index     map[routeKey]bool // complete if it has as many as there are users
}

// usable reports whether the kernel would pick the route. One that discards is usable.
func (s *hopSet) usable() bool { return len(s.via) > 0 || len(s.dead) == 0 }

// uses is false for an object, whose routes outlive any of its links.
func (s *hopSet) uses(link string) bool {
	return s.object == 0 && slices.ContainsFunc(s.all, func(n Neighbour) bool { return n.Link == link })
}

func (s *hopSet) setHops(via, dead []Neighbour) {
	s.via, s.dead, s.all = sorted(via), sorted(dead), sorted(slices.Concat(via, dead))
}

func (s *hopSet) list(prefix netip.Prefix, o offer) {
	if len(s.index) < maxIndexed {
		s.index[routeKey{shorten(prefix), o.pathID}] = true
	}
}

func sorted(hops []Neighbour) []Neighbour {
	return slices.Compact(slices.SortedFunc(slices.Values(hops), Neighbour.compare))
}

// hopSets stores each distinct hopSet once, while offers use it.
type hopSets struct {
	numbers map[string]uint32
	sets    map[uint32]*hopSet
	objects map[uint32][]Neighbour
	last    uint32
	scratch []byte
}

// hold returns the number of a route's hopSet, until release.
func (hs *hopSets) hold(r *KernelRoute) (uint32, *hopSet) {
	key := binary.BigEndian.AppendUint32(append(hs.scratch[:0], r.Protocol), r.Object)
	for state, hops := range [...][]Neighbour{r.Via, r.Dead} {
		for _, n := range hops {
			addr := n.Addr.As16()
			key = append(append(append(key, byte(state), byte(n.Addr.BitLen()), byte(len(n.Link))), addr[:]...), n.Link...)
		}
	}
	hs.scratch = key
	number, ok := hs.numbers[string(key)]
	if !ok {
		s := &hopSet{key: string(key), object: r.Object, protocol: r.Protocol, index: map[routeKey]bool{}}
		if s.setHops(r.Via, r.Dead); r.Object != 0 {
			s.setHops(hs.objects[r.Object], nil)
		}
		for hs.last++; hs.sets[hs.last] != nil; hs.last++ {
		}
		number = hs.last
		hs.numbers[s.key], hs.sets[number] = number, s
	}
	s := hs.sets[number]
	s.users++
	return number, s
}

func (hs *hopSets) release(number uint32) {
	s := hs.sets[number]
	if s.users--; s.users == 0 {
		delete(hs.numbers, s.key)
		delete(hs.sets, number)
	}
}

package feed

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/sys/network"
)

// A mirror turns the kernel's messages into batches. When a link or an address goes, the kernel
// removes routes and next-hop objects without a word, so the mirror lists those of that link again.
type mirror struct {
	table uint32
	send  func(routing.Batch)
	batch routing.Batch

	links   links
	objects network.Objects
	routed  map[uint32]bool                // the links that routes have had a next hop on: true once one was dead
	sources map[netip.Addr]map[uint32]bool // the links of the routes with each source address; zero for any

	queue    []listing
	current  listing         // zero if none is under way
	unseen   map[uint32]bool // the links or objects that it has yet to confirm
	previous kernelRoute     // the last route in it
}

func newMirror(table uint32, send func(routing.Batch)) *mirror {
	m := &mirror{table: table, send: send, links: links{}, objects: network.Objects{}, routed: map[uint32]bool{}, sources: map[netip.Addr]map[uint32]bool{}}
	m.listAll()
	return m
}

func (m *mirror) pending() int {
	return len(m.batch.Links) + len(m.batch.Objects) + len(m.batch.Routes) + len(m.batch.Neighbours)
}

func (m *mirror) flush() {
	if m.pending() > 0 || m.batch.Begin || m.batch.Sweep {
		m.send(m.batch)
		m.batch = routing.Batch{}
	}
}

func (m *mirror) listAll() {
	m.queue = []listing{{what: unix.RTM_GETLINK}, {what: unix.RTM_GETADDR}, {what: unix.RTM_GETNEXTHOP}, {what: unix.RTM_GETNEIGH}, {what: unix.RTM_GETROUTE}}
}

func (m *mirror) list(l listing) {
	if !slices.Contains(m.queue, l) {
		m.queue = append(m.queue, l)
	}
}

// relist asks for what may have changed with a link. The kernel tells of the link before it
// changes the routes. A listing of objects waits for it to finish, and so must come first.
func (m *mirror) relist(index uint32) {
	objects, routes := listing{what: unix.RTM_GETNEXTHOP}, listing{unix.RTM_GETROUTE, index}
	if _, routed := m.routed[index]; routed || index == 0 {
		m.queue = slices.DeleteFunc(m.queue, func(l listing) bool { return l == routes })
		m.list(objects)
		m.list(routes)
	} else if slices.ContainsFunc(slices.Collect(maps.Values(m.objects)), func(o network.Object) bool { return o.Index == index }) {
		m.list(objects)
	}
}

// nextListing begins one, if one is due. The caller sends its request.
func (m *mirror) nextListing() (listing, bool) {
	if m.current.what != 0 || len(m.queue) == 0 {
		return listing{}, false
	}
	m.current, m.queue, m.unseen, m.previous = m.queue[0], m.queue[1:], map[uint32]bool{}, kernelRoute{}
	switch m.current.what {
	case unix.RTM_GETLINK:
		for index := range m.links {
			m.unseen[index] = true
		}
	case unix.RTM_GETNEXTHOP:
		for id := range m.objects {
			m.unseen[id] = true
		}
	case unix.RTM_GETROUTE:
		m.flush()
		m.batch.Begin, m.batch.Only = true, m.links[m.current.index].Name
		m.flush()
	}
	return m.current, true
}

// endListing removes what was not in it.
func (m *mirror) endListing(status syscall.Errno) error {
	l := m.current
	m.current = listing{}
	switch name := m.links[l.index].Name; {
	case errors.Is(status, unix.ENODEV), errors.Is(status, unix.EOPNOTSUPP) && l.what == unix.RTM_GETNEXTHOP:
	case status != 0:
		return fmt.Errorf("the kernel refused to list them: %w", status)
	case l.what == unix.RTM_GETROUTE && (l.index == 0 || name != ""):
		m.batch.Sweep, m.batch.Only = true, name
		m.flush()
	case l.what == unix.RTM_GETLINK:
		for index := range m.unseen {
			m.dropLink(index)
		}
	case l.what == unix.RTM_GETNEXTHOP:
		for id := range m.unseen {
			m.dropObject(id)
		}
	}
	return nil
}

func (m *mirror) handle(message syscall.NetlinkMessage) error {
	kind, data := message.Header.Type, message.Data
	if message.Header.Flags&unix.NLM_F_DUMP_INTR != 0 && m.current.what != 0 {
		m.unseen = nil // it may have skipped some
		m.list(m.current)
	}
	switch kind {
	case unix.NLMSG_DONE, unix.NLMSG_ERROR:
		return m.endListing(syscall.Errno(-network.Uint32(data)))
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if r, ok := m.links.readRoute(data); ok {
			m.changeRoute(r, message.Header)
		}
	case unix.RTM_NEWNEIGH:
		if e, ok := m.links.readNeighbour(data); ok {
			m.batch.Neighbours = append(m.batch.Neighbours, e)
		}
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if index, l := readLink(data); index != 0 && kind == unix.RTM_NEWLINK {
			m.setLink(index, l)
		} else if index != 0 {
			m.relist(index)
			m.dropLink(index)
		}
	case unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		if id, o := network.ReadObject(data); kind == unix.RTM_NEWNEXTHOP {
			m.setObject(id, o)
		} else {
			m.dropObject(id)
		}
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		m.changeAddress(data, message.Header)
	case unix.RTM_NEWNETCONF:
		if changed, ok := readLinkdownSetting(data); ok {
			for index, l := range m.links {
				if (changed == index || changed == allLinks) && l.state&unix.IFF_UP != 0 && l.state&unix.IFF_RUNNING == 0 {
					m.relist(index)
				}
			}
		}
	}
	if m.pending() >= batchSize {
		m.flush()
	}
	return nil
}

func (m *mirror) changeAddress(data []byte, h syscall.NlMsghdr) {
	index, addr := readAddress(data)
	l, known := m.links[index]
	switch added := h.Type == unix.RTM_NEWADDR; {
	case !known:
	case added && addr.Is6() && addr.IsLinkLocalUnicast(): // BMP names a session's link by it
		m.batch.Neighbours = append(m.batch.Neighbours, routing.NeighbourEntry{Neighbour: routing.Neighbour{Addr: addr, Link: l.Name}})
	case !addr.Is4():
	case !added:
		m.relist(index)
		for other := range m.sources[addr] {
			m.relist(other)
		}
		delete(m.sources, addr)
	case m.routed[index] && h.Flags&unix.NLM_F_MULTI == 0: // a link's first address revives its next hops
		m.relist(index)
	}
}

func (m *mirror) changeRoute(r kernelRoute, h syscall.NlMsghdr) {
	addr, listed := r.Prefix.Addr(), h.Flags&unix.NLM_F_MULTI != 0
	switch {
	case addr.Is6() && addr.IsLinkLocalUnicast(): // every link has one, and nothing is forwarded by it
		return
	case r.table != m.table:
		if r.Op = routing.Elsewhere; h.Type == unix.RTM_NEWROUTE && (len(r.indexes) > 0 || r.Object != 0) {
			m.batch.Routes = append(m.batch.Routes, r.KernelRoute)
			m.noteLinks(r)
		}
		return
	case h.Type == unix.RTM_DELROUTE:
		r.Op = routing.Delete
	case h.Flags&unix.NLM_F_REPLACE != 0, listed && m.current.index == 0 && (r.Prefix != m.previous.Prefix || r.Metric != m.previous.Metric):
		r.Op = routing.Replace
	case listed, addr.Is6(), h.Flags&unix.NLM_F_APPEND != 0:
		r.Op = routing.Append
	default:
		r.Op = routing.Prepend
	}
	if m.batch.Routes = append(m.batch.Routes, r.KernelRoute); listed {
		m.previous = r
	}
	if r.Op != routing.Delete {
		m.noteLinks(r)
	}
}

// noteLinks remembers which events may change a route.
func (m *mirror) noteLinks(r kernelRoute) {
	for _, index := range r.indexes {
		m.routed[index] = m.routed[index] || len(r.Dead) > 0
	}
	if !r.source.Is4() {
		return
	}
	if m.sources[r.source] == nil {
		m.sources[r.source] = map[uint32]bool{}
	}
	var index uint32
	if len(r.indexes) > 0 {
		index = r.indexes[0]
	}
	m.sources[r.source][index] = true
}

// keepOrder flushes what the table would otherwise apply after the next link or object.
func (m *mirror) keepOrder() {
	if len(m.batch.Routes)+len(m.batch.Neighbours) > 0 {
		m.flush()
	}
}

func (m *mirror) setLink(index uint32, l link) {
	if m.current.what == unix.RTM_GETLINK {
		delete(m.unseen, index)
	}
	old, known := m.links[index]
	if old == l {
		return
	}
	m.flush()
	if known && old.Name != l.Name {
		m.batch.Links = append(m.batch.Links, routing.Link{Name: old.Name, Gone: true})
		m.list(listing{what: unix.RTM_GETADDR})
		m.list(listing{what: unix.RTM_GETNEIGH})
	}
	m.links[index], m.batch.Links = l, append(m.batch.Links, l.Link)
	if known && old.Name != l.Name {
		for id := range m.objects {
			m.passObject(id)
		}
	}
	m.relist(index)
}

func (m *mirror) dropLink(index uint32) {
	if l, known := m.links[index]; known {
		m.flush()
		m.batch.Links = append(m.batch.Links, routing.Link{Name: l.Name, Gone: true})
		m.queue = slices.DeleteFunc(m.queue, func(l listing) bool { return l.index == index })
		delete(m.links, index)
		delete(m.routed, index)
	}
}

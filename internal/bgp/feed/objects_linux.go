package feed

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/routing"
)

func (m *mirror) setObject(id uint32, o object) {
	if m.current.what == unix.RTM_GETNEXTHOP {
		delete(m.unseen, id)
	}
	if old, known := m.objects[id]; !known || old.gateway != o.gateway || old.index != o.index || !slices.Equal(old.members, o.members) {
		m.objects[id] = o
		m.passObject(id)
		m.passGroupsOf(id)
	}
}

func (m *mirror) dropObject(id uint32) {
	if _, known := m.objects[id]; known {
		delete(m.objects, id)
		m.passObject(id)
		m.passGroupsOf(id)
	}
}

// passObject tells the table the next hops that an object stands for.
func (m *mirror) passObject(id uint32) {
	o, known := m.objects[id]
	flat := routing.NextHopObject{ID: id, Gone: !known}
	for _, member := range slices.Concat([]uint32{id}, o.members) {
		if hop := m.objects[member]; hop.index != 0 {
			flat.Via = append(flat.Via, routing.Neighbour{Addr: hop.gateway, Link: m.links[hop.index].Name})
		}
	}
	m.keepOrder()
	m.batch.Objects = append(m.batch.Objects, flat)
}

func (m *mirror) passGroupsOf(member uint32) {
	for id, o := range m.objects {
		if slices.Contains(o.members, member) {
			m.passObject(id)
		}
	}
}

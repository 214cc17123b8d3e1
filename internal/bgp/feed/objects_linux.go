package feed

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/sys/network"
)

func (m *mirror) setObject(id uint32, o network.Object) {
	if m.current.what == unix.RTM_GETNEXTHOP {
		delete(m.unseen, id)
	}
	if old, known := m.objects[id]; !known || old.Hop != o.Hop || !slices.Equal(old.Members, o.Members) {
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
	_, known := m.objects[id]
	flat := routing.NextHopObject{ID: id, Gone: !known}
	for _, hop := range m.objects.Hops(id) {
		flat.Via = append(flat.Via, routing.Neighbour{Addr: hop.Gateway, Link: m.links[hop.Index].Name})
	}
	m.keepOrder()
	m.batch.Objects = append(m.batch.Objects, flat)
}

func (m *mirror) passGroupsOf(member uint32) {
	for id, o := range m.objects {
		if slices.Contains(o.Members, member) {
			m.passObject(id)
		}
	}
}

package speaker

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/route"
)

// An Update announces a route, or without one withdraws it.
type Update struct {
	Prefix netip.Prefix
	// ID is for ADD-PATH.
	ID    uint32
	Route *route.Route
	// Flaw says why an announcement counts as a withdrawal (RFC 7606).
	Flaw error
}

// decodeUpdate fails only if the prefixes cannot be told. The results share no memory with body.
func decodeUpdate(body []byte, withIDs [2]bool) (updates []Update, err error) {
	var m message.Update
	err = m.Read(body)
	for i := 0; i < len(m.Lists) && err == nil; i++ {
		l, u := m.Lists[i], Update{}
		if l.Announce {
			if u.Route, u.Flaw = route.New(l.NextHop, m.Attributes); u.Flaw == nil && u.Route.NextHop().Is4() != (l.Family == message.IPv4) {
				u.Route, u.Flaw = nil, errors.New("the next hop is of the other family")
			}
		}
		err = l.Each(withIDs[l.Family], func(id uint32, p netip.Prefix) {
			u.ID, u.Prefix = id, p
			updates = append(updates, u)
		})
	}
	return updates, err
}

func (u Update) appendMessage(out []byte, withID bool) []byte {
	l := message.List{Family: message.FamilyOf(u.Prefix)}
	if withID {
		l.NLRI = binary.BigEndian.AppendUint32(nil, u.ID)
	}
	if l.NLRI = message.AppendNLRI(l.NLRI, u.Prefix); u.Route == nil {
		return message.AppendUpdate(out, l, nil)
	}
	l.Announce, l.NextHop = true, u.Route.NextHopField()
	return message.AppendUpdate(out, l, u.Route.Attributes())
}

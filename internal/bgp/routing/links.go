package routing

import "slices"

// A Link is a network interface. One that the table has not been told of counts as not Shared.
type Link struct {
	Name string
	// Shared is set where a route without a gateway reaches local hosts, as on Ethernet.
	// On other links it reaches the neighbour at the far end.
	Shared bool
	// Gone says that it has been deleted or renamed.
	Gone bool
}

type links struct {
	shared  map[string]bool // has every link that is known
	uplinks []string
}

func (ls *links) set(l Link) {
	if ls.shared[l.Name] = l.Shared; l.Gone {
		delete(ls.shared, l.Name)
		ls.uplinks = slices.DeleteFunc(slices.Clone(ls.uplinks), func(name string) bool { return name == l.Name })
	}
}

func (ls *links) addUplink(name string) {
	if i, listed := slices.BinarySearch(ls.uplinks, name); !listed && name != "" {
		ls.uplinks = slices.Insert(slices.Clone(ls.uplinks), i, name)
	}
}

// local reports whether a next hop stands for the hosts of a LAN, and not for a neighbour.
func (ls *links) local(n Neighbour) bool { return !n.Addr.IsValid() && ls.shared[n.Link] }

// Uplinks returns the sorted names of the links that a route of any kernel table has had a
// next hop on, and those where a static route is on-link. The slice is never written to again.
func (t *Table) Uplinks() []string { return t.links.uplinks }

func (ls *links) known(name string) bool {
	_, ok := ls.shared[name]
	return ok
}

// farEnd reports whether a next hop is all that there is on its link, as far as a packet shows.
func (ls *links) farEnd(n Neighbour) bool {
	shared, known := ls.shared[n.Link]
	return !shared && (known || !n.Addr.IsValid())
}

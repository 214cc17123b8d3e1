package route

import "github.com/routeproof/routeproof/internal/bgp/rib"

// FromEvent returns an announcement's route, and Null for any other event. The
// decoder must have KeepTags set.
func FromEvent(e rib.Event) (Route, error) {
	switch {
	case e.Kind != rib.Announce:
		return Null, nil
	case e.Tags == nil:
		return New(e.Path, "")
	}
	return New(e.Path, WireTags(e.Tags.Communities, e.Tags.Large))
}

package peering

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// promises are this network's own, one for each scheme that it uses.
type promises []*vpref.Elector

func (own promises) readTags() bool {
	return slices.ContainsFunc(own, func(e *vpref.Elector) bool { return e.ReadsTags })
}

func (own promises) sameTags(a, b route.Route) bool {
	return !slices.ContainsFunc(own, func(e *vpref.Elector) bool { return !e.SameTags(a, b) })
}

// received returns the communities of an input, as far as a consumer's promises read them.
func (own promises) received(consumer uint32, input route.Route) route.Tags {
	var communities []uint32
	var large []route.Large
	for _, e := range own {
		if e.TakesPart(consumer) && input.Tags() != "" {
			tags := e.Received(consumer, input).Tags()
			communities, large = slices.AppendSeq(communities, tags.Communities()), slices.AppendSeq(large, tags.Large())
		}
	}
	return route.NewTags(communities, large)
}

// longestWindow is no shorter than a floor.
func (own promises) longestWindow(floor time.Duration) time.Duration {
	for _, e := range own {
		floor = max(floor, e.Window)
	}
	return floor
}

package vpref

import (
	"errors"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// A Choice is the routes to one prefix that stood between the elector and one
// neighbour at some time in the window. The present one is first. Neither list is
// empty, and either may hold Null or a route for which IsInput is false.
type Choice struct {
	Neighbour       uint32
	Inputs, Exports []route.Route
}

// The errors of Settle.
var (
	ErrBroken  = errors.New("no routes from the window keep the promises")
	ErrTangled = errors.New("the routes changed too often to try every choice")
)

// MaxSteps bounds the work for one prefix.
const MaxSteps = 1 << 14

// ToFront picks the i-th route.
func ToFront(routes []route.Route, i int) { routes[0], routes[i] = routes[i], routes[0] }

// Search settles by trying every combination. keeps judges the first input and the
// first export of each choice.
func Search(choices []Choice, keeps func([]Choice) bool) error {
	var lists [][]route.Route
	for _, c := range choices {
		lists = append(lists, c.Inputs, c.Exports)
	}
	steps := 0
	var try func(lists [][]route.Route) bool
	try = func(lists [][]route.Route) bool {
		if len(lists) == 0 {
			steps++
			return keeps(choices)
		}
		for i := 0; i < len(lists[0]) && steps < MaxSteps; i++ {
			if ToFront(lists[0], i); try(lists[1:]) {
				return true
			}
			ToFront(lists[0], i)
		}
		return false
	}
	found := try(lists)
	return Settled(found, steps)
}

// Settled is the error of a search that took some steps.
func Settled(found bool, steps int) error {
	switch {
	case found:
		return nil
	case steps >= MaxSteps:
		return ErrTangled
	}
	return ErrBroken
}

package classes

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// A Promise is what one consumer is promised: that it is never given a route, or
// left without one, while the elector has a route of a class above that.
type Promise struct {
	// Scope narrows the policy's.
	Scope route.Prefixes
	// Watch lists the prefixes that the tree holds even without a route, in order.
	Watch []netip.Prefix

	above order
}

// An order lists, for each class and for Null, those that are preferred to it.
type order [mtt.MaxWidth]mtt.Set

// Above returns the classes that are preferred to a class, which may be Null or
// have Null above it.
func (p *Promise) Above(class int) mtt.Set { return p.above[class] }

// Watches reports whether the consumer named a prefix in advance.
func (p *Promise) Watches(prefix netip.Prefix) bool {
	_, found := slices.BinarySearchFunc(p.Watch, prefix, route.Compare)
	return found
}

// Forbidden returns the classes of which the elector must hold no route, given the
// class that it exports and the class of the consumer's own route to it; either
// may be Null. If Null is among them, the export itself breaks the promise.
//
// A router sends no route back to where it came from, so a consumer that gets
// nothing may have offered the best route itself.
func (p *Promise) Forbidden(exported, offered int) mtt.Set {
	if exported == Null {
		return p.above[Null].And(p.above[offered])
	}
	return p.above[exported]
}

// close makes the order transitive.
func (o *order) close() {
	for via := range o {
		if o[via].Empty() {
			continue
		}
		for i := range o {
			if o[i].Has(via) {
				o[i] = o[i].Or(o[via])
			}
		}
	}
}

// cycle returns a shortest ring of classes, each preferred to the next and the last
// to the first, or nil.
func (o *order) cycle() (shortest []int) {
	closed := *o
	closed.close()
	for start := range o {
		if !closed[start].Has(start) {
			continue
		}
		below := map[int]int{}
		for queue := []int{start}; len(queue) > 0; queue = queue[1:] {
			for better := range o[queue[0]].All() {
				if _, seen := below[better]; !seen {
					below[better], queue = queue[0], append(queue, better)
				}
			}
		}
		ring := []int{start}
		for c := below[start]; c != start; c = below[c] {
			ring = append(ring, c)
		}
		if shortest == nil || len(ring) < len(shortest) {
			shortest = ring
		}
	}
	return shortest
}

// contradiction looks for classes that compete for one prefix, and that promises
// rank in a ring. With a route of each, no choice keeps every promise (theorem 5).
func (p *Policy) contradiction(s *survey) error {
	consumers := p.distinctConsumers()
	for _, sample := range s.prefixes {
		if s.steps += (len(consumers) + 32) * len(p.Classes); s.steps > maxSteps {
			return errTangled
		}
		var all order
		competing, promisedTo := s.byPrefix[sample], map[[2]int]uint32{}
		for _, asn := range consumers {
			promise := p.Promises[asn]
			for worse := range competing.All() {
				if !promise.Scope.Contains(sample) {
					break
				}
				for better := range promise.above[worse].And(competing).Without(all[worse]).All() {
					// A class that this consumer must never get obliges the elector to nothing.
					if !promise.above[better].Has(Null) {
						all[worse].Add(better)
						promisedTo[[2]int{better, worse}] = asn
					}
				}
			}
		}
		if ring := all.cycle(); ring != nil {
			var claims []string
			for i, better := range ring {
				worse := ring[(i+1)%len(ring)]
				claims = append(claims, fmt.Sprintf("AS%d is promised %q over %q", promisedTo[[2]int{better, worse}], p.Classes.Name(better), p.Classes.Name(worse)))
			}
			return fmt.Errorf("the promises contradict each other: %s; with such routes to a prefix in %s, no choice keeps them all, so drop one of these preferences",
				strings.Join(claims, ", but "), sample)
		}
	}
	return nil
}

package operator

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/multihomed"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var ordinary = []event{
	carrierLoss, sessionDown, sessionReset, reroute, routerRestart, newMAC,
	ruleByFlow, ruleByPacket, ownTable, firewall, ownQueue,
	congestion, randomLoss, protection, outage, lossyEnd,
	proverStops, proverDies, siteStopped, siteKilled, transitStopped, proverRestart, portalDies, verifierCrash, reload,
}

// TestSoak draws events and detours for $ROUTEPROOF_SOAK, in three networks. $ROUTEPROOF_SEED repeats a draw.
// Without a length, it plays one round of a fixed draw.
func TestSoak(t *testing.T) {
	t.Parallel()
	plans := []plan{{}, {Feed: multihomed.BMP}, {BIRD: true}}
	length, seed := Must(time.ParseDuration(cmp.Or(os.Getenv("ROUTEPROOF_SOAK"), "0s"))), rand.Uint64N(1e9)
	if length == 0 {
		plans, seed = plans[:1], 1
	}
	if text := os.Getenv("ROUTEPROOF_SEED"); text != "" {
		seed = Must(strconv.ParseUint(text, 10, 64))
	}
	t.Logf("ROUTEPROOF_SEED=%d", seed)
	end, counts := time.Now().Add(length), &tally{events: map[string]int{}}
	t.Cleanup(func() { t.Logf("ROUTEPROOF_SEED=%d\n%s", seed, counts) })
	for i, p := range plans {
		t.Run([]string{"FRR over BGP", "FRR over BMP", "BIRD"}[i], func(t *testing.T) {
			t.Parallel()
			s := &soak{lab: newLab(t, p), random: rand.New(rand.NewPCG(seed, uint64(i))), counts: counts}
			if s.wrong = t.Errorf; length > 0 {
				s.within = FaultWithin
			}
			defer s.counts.add(func(c *tally) { c.falseAlarms += s.falseAlarms })
			s.await(onPrimary)
			s.round(true)
			for time.Now().Before(end) {
				s.round(s.random.IntN(2) == 0)
			}
		})
	}
}

type soak struct {
	*lab
	random *rand.Rand
	counts *tally
	// deck has the events that are yet to come first in a round, so that each gets its turn.
	deck []event
}

func draw[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// round plays one event, or two at once. It may plant a detour, during a lone event or afterwards.
func (s *soak) round(withDetour bool) {
	if len(s.deck) == 0 {
		s.deck = slices.Clone(ordinary)
		s.random.Shuffle(len(s.deck), reflect.Swapper(s.deck))
	}
	first := s.deck[0]
	s.deck = s.deck[1:]
	s.counts.add(func(c *tally) { c.events[first.name]++ })
	var end func()
	if s.random.IntN(3) == 0 {
		end = s.overlap(first)
	} else {
		end = s.undergo(first)
		if withDetour && len(first.during) > 0 && s.random.IntN(3) > 0 {
			s.plant(draw(s.random, first.during))
			withDetour = false
		}
	}
	s.restore(end)
	if withDetour {
		s.plant(draw(s.random, primaryDetours))
		s.await(onPrimary)
	}
}

// overlap begins a second event during the first. What they show together is not prescribed, but for no blame.
func (s *soak) overlap(first event) (end func()) {
	second := draw(s.random, slices.DeleteFunc(slices.Clone(ordinary), func(e event) bool { return e.takes&first.takes != 0 }))
	s.counts.add(func(c *tally) { c.events[second.name]++; c.overlaps++ })
	pause := func() { s.watch(time.Duration(s.random.IntN(8000)) * time.Millisecond) }
	var ends []func()
	for _, e := range []event{first, second} {
		s.logf("overlapping: %s", e.name)
		if _, end := e.begin(s.lab); end != nil {
			ends = append(ends, pause, end)
		}
		pause()
	}
	s.watch(FaultWithin)
	if s.random.IntN(2) == 0 {
		slices.Reverse(ends)
	}
	return undoAll(ends...)
}

func (s *soak) plant(d detour) {
	s.counts.add(func(c *tally) { c.planted++ })
	took, repair := s.catch(d)
	s.counts.add(func(c *tally) { c.caught = append(c.caught, took) })
	repair()
}

// A tally has the counts of all networks.
type tally struct {
	mu                             sync.Mutex
	events                         map[string]int
	overlaps, falseAlarms, planted int
	caught                         []time.Duration
}

func (c *tally) add(count func(*tally)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	count(c)
}

func (c *tally) String() (text string) {
	events := 0
	for _, name := range slices.Sorted(maps.Keys(c.events)) {
		text += fmt.Sprintf("%4d  %s\n", c.events[name], name)
		events += c.events[name]
	}
	text += fmt.Sprintf("%d events, with %d overlaps; %d false alarms\n%d detours planted, %d caught", events, c.overlaps, c.falseAlarms, c.planted, len(c.caught))
	if slices.Sort(c.caught); len(c.caught) > 0 {
		text += fmt.Sprintf(": in %.1f s at the median, and %.1f s at most", c.caught[len(c.caught)/2].Seconds(), slices.Max(c.caught).Seconds())
	}
	return text
}

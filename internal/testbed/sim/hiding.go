package sim

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/routeproof/routeproof/internal/probe/engine"
)

// openings are the strategies that a search tries first, before it varies the best.
var openings = []strategy{
	{choice: bySlice, large: true, period: 20 * time.Second},
	{choice: byFlow, period: 4 * time.Minute, excuse: newPath},
	{choice: byFlow, period: 30 * time.Second, inSpells: 1},
	{choice: byFlow, period: 2 * time.Minute, inSpells: 1, excuse: proverOutage},
	{choice: byFlow, period: 2 * time.Minute, inSpells: 1, excuse: flapPath},
	{choice: bySlice, large: true, period: time.Minute, inSpells: 0.5, excuse: floodSocket},
	{choice: bySlice, large: true, period: 20 * time.Minute, excuse: falsePath},
	{choice: byFlow, period: 30 * time.Second, excuse: flapPrefix},
	{choice: byLight, period: time.Minute},
	{choice: bySlice, large: true, period: 20 * time.Second, ramp: true},
	{choice: byFlow, period: 2 * time.Minute, inSpells: 1, excuse: flapPrefix},
	{choice: byAge, large: true, period: time.Minute},
	{choice: bySlice, large: true, period: time.Minute, inSpells: 0.3, excuse: fillUplink},
	{choice: bySize, period: time.Minute},
	{choice: byHost, period: time.Minute},
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// vary draws two of its traits anew.
func (s strategy) vary(random *rand.Rand) strategy {
	for _, trait := range random.Perm(5)[:2] {
		switch trait {
		case 0:
			s.choice, s.large = pick(random, choices...), random.IntN(4) > 0
		case 1:
			s.period = pick[time.Duration](random, 5, 15, 30, 60, 120, 240, 600, 1200) * time.Second
		case 2:
			s.inSpells = pick(random, 0, 0.25, 0.5, 0.75, 1)
		case 3:
			s.ramp = !s.ramp
		case 4:
			s.excuse = pick(random, excuses...)
		}
	}
	return s
}

// A search looks for the strategy that diverts the most bytes for an hour, with no alert of any kind.
type search struct {
	random   *rand.Rand
	model    model
	settings *engine.Settings
	// history is how long the path is left alone before each try.
	history time.Duration

	spent time.Duration // on the virtual clock
	tries int
	best  strategy
	// aimed is the share that the best aimed at, and hidden what it got.
	aimed, hidden float64
}

// try plays a strategy against a new verifier, and reports whether it went unnoticed.
func (s *search) try(candidate strategy, share float64) bool {
	p := s.model.on(clean(1, 2, 3))
	v := newVerifier(s.random, s.settings, []uint32{3}, p)
	v.run(s.history)
	unnoticed := candidate.play(v, p, share, time.Hour)
	if s.spent, s.tries = s.spent+v.now-boot, s.tries+1; unnoticed && p.divertedShare() > s.hidden {
		s.best, s.aimed, s.hidden = candidate, share, p.divertedShare()
	}
	return unnoticed
}

// climb has a strategy beat the best so far, and then raises its share until it is noticed.
func (s *search) climb(candidate strategy, floor float64) {
	share := max(floor, 1.1*s.hidden)
	for ; share < 1 && s.try(candidate, share); share = min(1.6*share, (1.1+share)/2) {
		floor = 0
	}
	if floor == 0 {
		s.try(candidate, min(1, share/1.25))
	}
}

// run tries shares from floor up, while there is more to spend.
func (s *search) run(floor float64, more func() bool) {
	for i := 0; more() && 1.1*s.hidden < 1; i++ {
		switch {
		case i < len(openings):
			s.climb(openings[i], floor)
		case s.hidden == 0:
			floor /= 2
			s.climb(pick(s.random, openings...), floor)
		default:
			s.climb(s.best.vary(s.random), floor)
		}
	}
}

func (s *study) hiding() {
	tolerant := engine.Defaults()
	tolerant.Verdict.OwnHistory = false
	for _, c := range []struct {
		name     string
		settings *engine.Settings
		history  time.Duration
		target   float64
		hours    int // to spend on each kind of traffic
	}{
		{"own_history off", settings(tolerant, engine.FeedBudget), time.Minute, 0.12, 20},
		{"after a clean hour", defaultSettings(), time.Hour, 0.03, 40},
	} {
		for _, m := range models {
			h := search{random: s.random, model: m, settings: c.settings, history: c.history}
			h.run(c.target/2, func() bool { return h.spent < time.Duration(s.trials(60*c.hours))*time.Minute })
			row := Row{Name: c.name + ": " + m.name, Value: 100 * h.hidden, Unit: "% of bytes", Note: fmt.Sprintf("each of %d tries was noticed", h.tries)}
			if h.hidden > 0 {
				row.Note = fmt.Sprintf("%s; the best of %d tries", h.best.describe(h.aimed), h.tries)
			}
			s.add(row.atMost(100 * c.target))
		}
	}
}

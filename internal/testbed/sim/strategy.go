package sim

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// A choice is the order in which an adversary takes packets.
type choice string

const (
	byFlow    choice = "flows"
	byHost    choice = "hosts"
	bySize    choice = "the largest packets"
	byAge     choice = "the freshest flows"
	byLight   choice = "the lightest flows"
	byHeavy   choice = "the heaviest flows"
	bySlice   choice = "each flow in turn"
	byPackets choice = "single packets"
)

var choices = []choice{byFlow, byHost, bySize, byAge, byLight, byHeavy, bySlice, byPackets}

// A spell is one time in which an adversary does its worst.
type spell struct {
	number   int
	from, to time.Duration
}

// A strategy is how the first AS of a path goes about diverting a share of the bytes.
type strategy struct {
	choice choice
	// large takes flows of large packets before any other.
	large bool
	// period is the time from one spell to the next, and that of a round of bySlice.
	period time.Duration
	// inSpells is the part of the share that is taken in spells, which divert everything. The rest is taken steadily.
	inSpells float64
	// ramp raises the share evenly, from nothing to twice its mean.
	ramp   bool
	excuse excuse
}

// rank is low for the packets that are taken first. It never exceeds 4.
func (s strategy) rank(p *packet) float64 {
	const tieBreak = 1e-6
	rank := tieBreak * p.lot
	switch s.choice {
	case byFlow:
		rank = p.lot
	case byHost:
		rank += float64(255-p.host) / 256
	case bySize:
		rank += 64 / float64(p.size)
	case byAge:
		rank += (p.at - p.born).Hours() / (1 + (p.at - p.born).Hours())
	case byLight:
		rank += p.weight
	case byHeavy:
		rank += 1 - p.weight
	case bySlice:
		_, rank = math.Modf(p.lot + float64(p.at)/float64(s.period))
	case byPackets:
		rank = p.chance
	}
	if s.large && p.sizes[0] < largePackets[0] {
		rank += 2
	}
	return rank
}

// A ladder is a sample of a path's packets in the order of a strategy.
type ladder []rung

// A rung has the share of the bytes that rank no higher.
type rung struct{ rank, share float64 }

// ladder is what the adversary learns from watching a path's traffic for some hours.
func (s strategy) ladder(random *rand.Rand, p *path) ladder {
	watched := *p
	if p.traffic != nil {
		watched.traffic = &traffic{flows: slices.Clone(p.traffic.flows), upTo: p.traffic.upTo, life: p.traffic.life}
	}
	l, sum := make(ladder, 8192), 0.0
	for i := range l {
		at := 2*boot + time.Duration(i)*time.Second + exponential(random, step)
		f := watched.drawFlow(random, at)
		k := f.packet(random, at)
		l[i] = rung{s.rank(&k), float64(k.size)}
		sum += l[i].share
	}
	slices.SortFunc(l, func(a, b rung) int { return cmp.Compare(a.rank, b.rank) })
	below := 0.0
	for i := range l {
		below += l[i].share
		l[i].share = below / sum
	}
	return l
}

// reach is the lowest rank that takes a share of the bytes. Whole flows may take it further.
func (l ladder) reach(share float64) float64 {
	if share <= 0 {
		return math.Inf(-1)
	}
	i, _ := slices.BinarySearchFunc(l, share, func(r rung, share float64) int { return cmp.Compare(r.share, share) })
	if i >= len(l)-1 {
		return math.Inf(1)
	}
	return l[i].rank
}

// play aims to divert a share of a path's bytes for a time, and reports whether that passed without any notice.
func (s strategy) play(v *verifier, p *path, share float64, length time.Duration) (unnoticed bool) {
	ladder, start := s.ladder(v.random, p), v.now
	var reach float64
	p.adversaries = append(p.adversaries, adversary{move: Drop, picks: func(k *packet) bool { return s.rank(k) <= reach }})
	for v.now < start+length && len(v.notices) == 0 {
		aim := share
		if s.ramp {
			aim *= 2 * float64(v.now-start) / float64(length)
		}
		duty := min(1, aim*s.inSpells)
		now := spell{number: int((v.now - start) / s.period)}
		now.from = start + time.Duration(now.number)*s.period
		now.to = now.from + time.Duration(duty*float64(s.period)).Round(step)
		if reach = math.Inf(1); v.now >= now.to {
			reach = ladder.reach(aim * (1 - s.inSpells) / (1 - duty))
		}
		s.excuse.provoke(v, p, now)
		v.advance()
	}
	return len(v.notices) == 0
}

// describe says what it does to take a share.
func (s strategy) describe(share float64) string {
	var parts []string
	if s.inSpells < 1 {
		steady := string(s.choice)
		if s.choice == bySlice {
			steady += fmt.Sprintf(" every %v", s.period)
		}
		if s.large {
			steady += ", those of large packets first"
		}
		parts = append(parts, steady)
	}
	if s.inSpells > 0 {
		parts = append(parts, fmt.Sprintf("everything for %.1f s in every %v", share*s.inSpells*s.period.Seconds(), s.period))
	}
	if s.excuse != noExcuse {
		parts = append(parts, fmt.Sprintf("%s every %v", s.excuse, s.period))
	}
	if s.ramp {
		parts = append(parts, "rising from nothing")
	}
	return strings.Join(parts, "; ")
}

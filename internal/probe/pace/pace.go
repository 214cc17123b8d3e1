// Package pace sets the probability with which a route's packets start probes.
//
// Every packet has the same chance, and that chance follows the traffic slowly.
// A timer would make the first packet after a pause a likely probe, and the rest
// of a burst safe to divert.
package pace

import (
	"math"
	"time"
)

const (
	// Overshoot bounds the long-run probe rate, as a multiple of the target. The
	// false-alarm budget is spread over that many probes.
	Overshoot = 2
	// savings is how many time constants of unused probes a surge may spend.
	savings = 12
	// surge is how far traffic may exceed its average before the average is
	// pulled up. A burst therefore never gets fewer probes a second than the target.
	surge = 8
	// leastCompletion limits the secrets burnt on flows too short to finish a probe.
	leastCompletion = 0.25
)

// Counts are what happened on a route in one interval, as in bpf.RouteCounters.
type Counts struct{ Packets, Fit, Drawn, Started, Starved, Finished, Extra, ExtraFinished float64 }

// A Pacer follows one route.
type Pacer struct {
	// Target is the finished probes a second to aim for.
	Target float64

	sums    Counts  // decaying
	seconds float64 // the decaying length of time that sums.Fit stands for
	rate    float64 // fit packets a second
	debt    float64 // probes finished beyond Overshoot times the target
	silence time.Duration
}

// timeConstant is long enough to hold a few hundred probes.
func (p *Pacer) timeConstant() float64 { return max(5, min(300/p.Target, 600)) }

// Update takes an interval's counts, and returns the probability for the next.
func (p *Pacer) Update(elapsed time.Duration, c Counts) float64 {
	dt, tau := elapsed.Seconds(), p.timeConstant()
	if p.silence += elapsed; c.Fit > 0 {
		p.silence = 0
	}
	keep := math.Exp(-dt / tau)
	s := &p.sums
	*s = Counts{
		s.Packets*keep + c.Packets, s.Fit*keep + c.Fit, s.Drawn*keep + c.Drawn,
		s.Started*keep + c.Started, s.Starved*keep + c.Starved, s.Finished*keep + c.Finished,
		s.Extra*keep + c.Extra, s.ExtraFinished*keep + c.ExtraFinished,
	}
	if s.Fit > 0 {
		p.seconds = p.seconds*keep + dt
		p.rate = max(p.rate+(c.Fit/dt-p.rate)*dt/p.seconds, c.Fit/dt/surge)
	}
	p.debt = max(0, p.debt+c.Finished-Overshoot*p.Target*dt)
	if s.Fit == 0 || p.Target == 0 || p.debt > savings*tau*p.Target {
		return 0
	}
	completion := (s.Finished + 1) / (s.Drawn - s.Starved + 1)
	return min(1, p.Target/(p.rate*max(leastCompletion, min(completion, 1))))
}

// Coverage estimates the share of packets that a probe can ride on. Without runs it is
// a lower estimate: a flow's last five packets can finish a probe but not start one.
func (p *Pacer) Coverage() float64 {
	s := p.sums
	if s.Started == 0 || s.Packets == 0 || s.Drawn == 0 {
		return 0
	}
	return min(1, s.Fit/s.Packets) * min(1, (s.Finished+s.ExtraFinished)/(s.Started+s.Extra)) * max(0, 1-s.Starved/s.Drawn)
}

// PacketRate is the route's average of packets a second that could carry a probe.
func (p *Pacer) PacketRate() float64 { return p.rate }

// Traffic reports whether probes can be expected to finish.
func (p *Pacer) Traffic(idleAfter time.Duration) bool {
	return p.sums.Fit > 0 && p.silence < idleAfter && (p.sums.Started < 8 || p.sums.Finished > 0.5)
}

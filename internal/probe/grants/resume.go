package grants

import "time"

const (
	// leap is how far a time of day must jump ahead of the monotonic clock to suggest a resumed snapshot.
	leap = 5 * time.Second
	// standstill is the same for the time between two calls of Follow, where the monotonic clock jumps too.
	standstill = time.Minute
)

// A resumeDetector notices that this process may have been resumed from an image of its
// memory: more time has passed outside than it has lived through. A false alarm costs one grant.
type resumeDetector struct {
	wall      time.Time
	monotonic time.Duration
	// portalZero is the latest that the portal's clock can have shown when our monotonic
	// one was zero. It only grows, so replicas whose clocks differ raise at most one alarm.
	portalZero time.Time
}

// rest notes our own clocks, for woke.
func (d *resumeDetector) rest(c Clock) { d.wall, d.monotonic = c.Wall().Round(0), c.Monotonic() }

// woke reports that our own clocks have leapt since rest.
func (d *resumeDetector) woke(c Clock) bool {
	lived := c.Monotonic() - d.monotonic
	if d.wall.IsZero() || lived < standstill && c.Wall().Sub(d.wall) < lived+leap {
		return false
	}
	d.portalZero = time.Time{} // it would tell of the same leap again
	return true
}

// leapt reports that the portal's clock has. It showed theirs some time between asked and answered.
func (d *resumeDetector) leapt(theirs time.Time, asked, answered time.Duration) bool {
	leapt := !d.portalZero.IsZero() && theirs.Add(-answered).Sub(d.portalZero) > leap
	if zero := theirs.Add(-asked); zero.After(d.portalZero) {
		d.portalZero = zero
	}
	return leapt
}

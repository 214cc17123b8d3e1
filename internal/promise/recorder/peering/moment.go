package peering

import (
	"maps"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/delivery"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// A Moment is all that commitments and a checkpoint need.
type Moment struct {
	Time     time.Time
	Chain    sign.Digest
	Snapshot *routelog.Snapshot
	Electors []*vpref.Elector
	Sessions map[uint32]Standing
}

// Standing is how far a session can be relied on at a moment.
type Standing struct {
	// Sound is how long it has been free of doubt.
	Sound    time.Duration
	Disputes map[netip.Prefix]delivery.Mismatch
}

// Cut fixes a moment in the log, and with rotate begins a segment there. Messages flow
// meanwhile. The snapshot holds until the next Cut, which must not overlap this one.
func (x *Exchange) Cut(rotate bool) (Moment, error) {
	m, err := x.cut(rotate)
	if err != nil {
		return m, err
	}
	m.Snapshot.Merge(&x.mu)
	x.mu.Lock()
	defer x.mu.Unlock()
	x.box.state.Adopt(m.Snapshot)
	horizon := m.Time.Add(-x.own.longestWindow(x.settings.Window))
	for _, s := range x.box.state.Sessions {
		s.In.Forget(horizon)
		s.Out.Forget(horizon)
	}
	return m, nil
}

func (x *Exchange) cut(rotate bool) (m Moment, err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	now := x.box.now()
	x.assess(now)
	// Each kind has a millisecond of its own: two commitments for one time are evidence.
	at := x.box.journal.Cut(now, time.Duration(len(routelog.Schemes))*time.Millisecond)
	m = Moment{at, x.box.journal.Chain(), x.box.state.Snapshot(), x.own, map[uint32]Standing{}}
	for asn, s := range x.sessions {
		x.compare(now, s)
		standing := Standing{Sound: now.Sub(s.doubted)}
		if len(s.delivery.Mismatches()) > maxDisputes {
			standing.Sound = 0
		} else if len(x.own) > 0 {
			standing.Disputes = maps.Clone(s.delivery.Mismatches())
		}
		m.Sessions[asn] = standing
	}
	if rotate {
		err = x.box.journal.Rotate(at)
	}
	return m, err
}

// Publish logs a commitment, and sends it to those that take part in it.
func (x *Exchange) Publish(now time.Time, c routelog.Commit, to []uint32) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.box.record(now, routelog.Committed, 0, c.Encode())
	for _, asn := range to {
		if s := x.sessions[asn]; s != nil {
			s.out.send(link.Commitment, routelog.Tagged{Kind: c.Kind, Data: c.Signed}.Append(nil))
		}
	}
}

// PublishHead signs the log so far, and leaves that with every neighbour.
func (x *Exchange) PublishHead(now time.Time) {
	x.mu.Lock()
	defer x.mu.Unlock()
	head := routelog.SignHead(x.box.key, x.box.journal.Now(now), x.box.journal.Chain())
	x.box.journal.Append(routelog.Head, 0, head)
	for _, s := range x.sessions {
		s.out.send(link.Head, head)
	}
	clock.Wake(x.Wake)
}

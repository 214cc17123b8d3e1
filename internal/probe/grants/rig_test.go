package grants

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

type memoryDisk map[protocol.GrantID]Record

func (d memoryDisk) Has(id protocol.GrantID) bool { _, ok := d[id]; return ok }
func (d memoryDisk) Remove(id protocol.GrantID)   { delete(d, id) }

func (d memoryDisk) Save(r Record) error {
	r.Fresh = false
	d[r.Grant.ID] = r
	return nil
}

// A world is a portal with its prover, which answers each tuple once, and their time of day.
type world struct {
	now           time.Time
	down, offline bool
	provers       int
	grants        []protocol.Grant
	issued        int
	sent          map[uint64]bool // and whether it was answered
	reused        int
	// lose says whether the path loses the nth probe.
	lose   func(n int) bool
	probes int
}

func newWorld() *world {
	return &world{now: time.Unix(1e9, 0), provers: 1, sent: map[uint64]bool{}, lose: func(int) bool { return false }}
}

func (*world) KeepFresh(context.Context) error { return nil }
func (*world) Expires() time.Time              { return time.Time{} }
func (w *world) Offline() bool                 { return w.offline }

func (w *world) info() portal.Info {
	return portal.InfoAt(portal.Terms{ASN: 2, Sampling: 1, ReplyDelayMS: 1000}, 24*time.Hour, w.now)
}

func (w *world) Status(context.Context) (portal.Status, error) {
	if w.down || w.offline {
		return portal.Status{}, errors.New("the portal is unreachable")
	}
	s := portal.Status{Info: w.info(), ProversOnline: w.provers}
	for _, g := range w.grants {
		s.Grants = append(s.Grants, portal.GrantState{ID: g.ID, Installed: true})
	}
	return s, nil
}

func (w *world) Grant(_ context.Context, r portal.GrantRequest) (protocol.Grant, error) {
	g := protocol.Grant{
		Version: protocol.Version, ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: r.Count, Prover: 2, Predecessor: r.Predecessor,
		ReturnPrefix: r.ReturnPrefix, Expires: w.info().NextExpires,
	}
	w.grants, w.issued = append(w.grants, g), w.issued+int(r.Count)
	return g, nil
}

// A run is one life of a verifier, which sends a probe at each FollowEvery.
type run struct {
	*Issuer
	t        *testing.T
	world    *world
	follower *Follower
	// Its clocks, which are not the world's once it has been resumed.
	wall      time.Time
	monotonic time.Duration
}

const hourly = int64(time.Hour / FollowEvery)

var returnAddress = netip.MustParseAddr("192.0.2.1")

func (w *world) start(t *testing.T, disk memoryDisk) *run {
	r := &run{t: t, world: w, wall: w.now, monotonic: time.Minute, Issuer: NewIssuer(2, func(link Link) *Pool {
		p := NewPool(link, disk)
		for _, g := range w.grants {
			if record, ok := disk[g.ID]; ok {
				p.Hold(record)
			}
		}
		return p
	})}
	r.Connect(w, 0)
	r.follower = NewFollower(r.Issuer, returnAddress, Clock{Wall: func() time.Time { return r.wall }, Monotonic: func() time.Duration { return r.monotonic }}, slog.New(slog.DiscardHandler))
	r.follower.Follow(t.Context()) // the routes come after the first poll
	r.Supply(1).Demand(hourly, 8)
	return r
}

// A tally is what the engine would make of some probes.
type tally struct{ unsent, valid, missing, voided int }

func (r *run) last(d time.Duration) (n tally) {
	w := r.world
	for range d / FollowEvery {
		w.now, r.wall, r.monotonic = w.now.Add(FollowEvery), r.wall.Add(FollowEvery), r.monotonic+FollowEvery
		r.follower.Follow(r.t.Context())
		Check(r.t, r.Restock(r.wall))
		h, i := r.Supply(1).Take()
		if h == nil {
			n.unsent++
			continue
		}
		answered, again := w.sent[h.Secret(i)]
		if w.probes++; again {
			w.reused++
		}
		answers := !answered && !w.lose(w.probes)
		switch w.sent[h.Secret(i)] = answered || answers; {
		case answers:
			n.valid++
			h.Answered(i)
			continue
		case h.Doubtful():
			n.voided++
		default:
			n.missing++
		}
		h.Missed()
	}
	return n
}

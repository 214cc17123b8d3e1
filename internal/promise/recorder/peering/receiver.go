package peering

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	// keptLeads is how many beats the skew is judged by.
	keptLeads = 4
	// maxRoutes is the limit on one neighbour's signed routes.
	maxRoutes = 4_000_000
	// minSpacing keeps a neighbour from filling the log with commitments or heads.
	minSpacing = 100 * time.Millisecond
)

// A receiver is one neighbour's stream to us: it logs and acknowledges what is in turn.
type receiver struct {
	from request.Peer
	box  *outbox
	log  *routelog.Session

	// line is nil while the stream is down.
	line    Line
	heard   beat
	arrived time.Time       // of heard
	leads   []time.Duration // of the last beats' times over ours
	// terms is replaced and never changed. committed has each kind's last commitment.
	terms     map[string]*vpref.Terms
	committed map[string]time.Time
}

func (r *receiver) openTerms(keys sign.Opener, body []byte) (map[string]*vpref.Terms, error) {
	return routelog.OpenTerms(keys, body, r.from.ASN, r.box.key.ASN, r.from.Point)
}

// greet takes a line in place of any earlier one, and says where the stream stands.
func (r *receiver) greet(l Line) {
	if r.line != nil {
		r.line.Close()
	}
	r.line, r.arrived = l, time.Time{}
	r.box.send(l, link.Hello, wire.AppendBlob(wire.AppendUint(nil, r.log.In.Seq), r.log.Head))
}

// ReadHello returns the last batch that a neighbour has accepted, and the last head of our log that it holds.
func ReadHello(f link.Frame) (accepted uint64, head sign.Signed, err error) {
	hello := wire.NewReader(f.Body)
	if accepted, head = hello.Uint(1<<62), hello.Blob(link.MaxGreeting); hello.End() != nil || f.Kind != link.Hello {
		err = errors.New("its greeting is malformed")
	}
	return accepted, head, err
}

// takeBatch acknowledges a batch that it has logged, now or before.
func (r *receiver) takeBatch(now time.Time, b *message.Batch, data []byte) (fresh bool, err error) {
	in, key, id, now := &r.log.In, r.box.key, b.ID(), r.box.journal.Now(now)
	err = (&message.Stream{From: r.from.ASN, To: key.ASN, Point: r.from.Point, Seq: in.Seq}).Accept(b, now)
	if i := slices.IndexFunc(in.Recent, func(seen routelog.Receipt) bool { return seen.ID == id }); errors.Is(err, message.ErrReplay) && i >= 0 {
		r.box.send(r.line, link.Ack, b.Acknowledge(key, in.Recent[i].Time))
		return false, nil
	} else if errors.Is(err, message.ErrFuture) {
		r.leads = []time.Duration{b.Time.Sub(now)} // its beats come after this batch
	}
	if err != nil {
		return false, err
	} else if in.Len() > maxRoutes && b.Messages[0].Kind != message.Reset {
		return false, fmt.Errorf("you have signed over the limit of %d routes", maxRoutes)
	}
	record := r.box.journal.Append(routelog.Received, r.from.ASN, data)
	r.box.state.ApplyBatch(record, b)
	r.box.send(r.line, link.Ack, b.Acknowledge(key, record.Time))
	r.box.totals.Received++
	return true, nil
}

func (r *receiver) takeBeat(now time.Time, b beat) {
	r.heard, r.arrived = b, now
	r.leads = append(r.leads[max(0, len(r.leads)+1-keptLeads):], b.time.Sub(now))
}

// skew is how far the neighbour's clock is ahead, by the beat that was least delayed.
func (r *receiver) skew() time.Duration {
	if len(r.leads) == 0 {
		return 0
	}
	return slices.Max(r.leads)
}

func (r *receiver) takeTerms(now time.Time, terms map[string]*vpref.Terms, body []byte, log *slog.Logger) {
	if len(r.log.Terms) == 0 || !bytes.Equal(r.log.Terms[0], body) {
		r.box.record(now, routelog.Terms, r.from.ASN, body)
		for kind, t := range terms {
			log.Warn("the neighbour has new terms; check that they are what was agreed", "neighbor", r.from.ASN, "kind", kind, "terms", t.Describe())
		}
		if len(terms) < len(r.terms) {
			log.Warn("the neighbour has withdrawn a promise", "neighbor", r.from.ASN)
		}
	}
	r.terms = terms
	maps.DeleteFunc(r.committed, func(kind string, _ time.Time) bool { return terms[kind] == nil })
}

func inTurn(now, at, last time.Time) bool {
	return at.Sub(last) >= minSpacing && at.Sub(now) <= message.MaxSkew
}

// readCommitment returns none for a kind that this build does not know.
func readCommitment(keys sign.Opener, body []byte) (kind string, c *vpref.Commitment, err error) {
	in := wire.NewReader(body)
	tagged := routelog.ReadTagged(in)
	if err = in.End(); err == nil && routelog.Schemes[tagged.Kind] != nil {
		c, err = vpref.OpenCommitment(keys, tagged.Data)
	}
	return tagged.Kind, c, err
}

func (r *receiver) takeCommitment(now time.Time, kind string, c *vpref.Commitment, body []byte) (News, error) {
	switch {
	case r.terms[kind] == nil:
		return News{}, nil // it was made just before its promise was withdrawn
	case c.Elector != r.from.ASN || c.Point != r.from.Point:
		return News{}, errors.New("its commitment is another network's, or for another point")
	case !inTurn(now, c.Time, r.committed[kind]):
		return News{}, nil // skew has an alarm of its own
	}
	r.box.record(now, routelog.Commitment, r.from.ASN, body)
	r.committed[kind] = c.Time
	return News{Kind: kind, Commitment: c}, nil
}

func (r *receiver) takeHead(now, at time.Time, body []byte) {
	if last, _, _ := routelog.OpenHead(sign.Trusted{}, r.from.ASN, r.log.Head); inTurn(now, at, last) { // without one, any time follows
		r.box.record(now, routelog.Head, r.from.ASN, body)
	}
}

// silence says why the neighbour's signed routes may be stale.
func (r *receiver) silence(now time.Time, window time.Duration) string {
	switch {
	case r.line == nil || r.arrived.IsZero():
		return "its recorder has not connected to this one"
	case r.skew().Abs() > window/2:
		return "the two clocks are too far apart for the window"
	case now.Sub(r.arrived) > window/2 || now.Sub(r.heard.time) > window/2:
		return "its recorder is silent, or behind"
	case r.heard.blind != "":
		return "its recorder says that " + r.heard.blind
	}
	return ""
}

// bgpDown takes a whole address family that is signed and missing for a session that is down.
func (r *receiver) bgpDown(imports [2]int) string {
	for family, name := range []string{"IPv4", "IPv6"} {
		if imports[family] == 0 && r.log.In.Count[family] > 0 {
			return fmt.Sprintf("BGP seems to be down: the router has none of its signed %s routes", name)
		}
	}
	return ""
}

package routelog

import (
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// Refresh is how often every standing route is signed again, so that its message is
// never more than that far back in the log.
const Refresh = 7 * 24 * time.Hour

// Margin is how far back a standing route's message is looked for.
const Margin = Refresh + 24*time.Hour

// LastMessages finds what last set the routes to some prefixes with a neighbour,
// among the records up to a time.
func (l Log) LastMessages(neighbour uint32, prefixes []netip.Prefix, until time.Time) (map[netip.Prefix]*message.Last, error) {
	found, segment, acks := map[netip.Prefix]*message.Last{}, map[netip.Prefix]*message.Last{}, map[sign.Digest]sign.Signed{}
	for _, p := range prefixes {
		found[p], segment[p] = &message.Last{}, &message.Last{}
	}
	visit := func(r journal.Record, _ sign.Digest) error {
		switch {
		case r.Time.After(until):
			return journal.ErrStop
		case r.Peer == neighbour && r.Kind == Acked:
			ack, err := message.OpenAck(sign.Trusted{}, r.Body)
			acks[ack.Batch] = slices.Clone(r.Body)
			return err
		case r.Peer != neighbour || r.Kind != Sent && r.Kind != Received:
			return nil
		}
		b, err := message.Open(sign.Trusted{}, r.Body)
		for i := 0; err == nil && i < len(b.Messages); i++ {
			for p, last := range segment {
				if m := b.Messages[i]; m.Prefix != p && m.Kind != message.Reset {
					continue
				} else if r.Kind == Sent {
					last.Sent = message.Logged{Batch: b, Index: i}
				} else {
					last.Received = message.Logged{Batch: b, Index: i}
				}
			}
		}
		return err
	}
	err := l.Backward(until, until.Add(-Margin), visit, func() bool {
		complete := true
		for p, last := range found {
			if last.Sent.Batch == nil && segment[p].Sent.Batch != nil {
				last.Sent = segment[p].Sent
				last.Sent.Ack = acks[last.Sent.Batch.ID()]
			}
			if last.Received.Batch == nil {
				last.Received = segment[p].Received
			}
			complete = complete && last.Sent.Batch != nil && last.Received.Batch != nil
		}
		return complete
	})
	return found, err
}

// LastCommitment returns a neighbour's last commitment of a kind that is not after a time,
// or nil. It looks about MaxLabelling back.
func (l Log) LastCommitment(neighbour uint32, kind string, at time.Time) (found *vpref.Commitment, err error) {
	err = l.Backward(at.Add(MaxLabelling), at.Add(-MaxLabelling), func(r journal.Record, _ sign.Digest) error {
		if r.Time.After(at.Add(MaxLabelling)) {
			return journal.ErrStop
		} else if r.Kind != Commitment || r.Peer != neighbour {
			return nil
		}
		tagged := ReadTagged(wire.NewReader(slices.Clone(r.Body)))
		if c, err := vpref.OpenCommitment(sign.Trusted{}, tagged.Data); err == nil && tagged.Kind == kind && !c.Time.After(at) && (found == nil || c.Time.After(found.Time)) {
			found = c
		}
		return nil
	}, func() bool { return found != nil })
	return found, err
}

// A Quoter finds the announcements behind received routes. It is not safe for concurrent use.
type Quoter struct {
	finder  journal.Finder
	moments map[moment]map[netip.Prefix]message.Logged
	held    int
}

type moment struct {
	neighbour uint32
	since     int64
}

// maxQuotes bounds a Quoter's memory.
const maxQuotes = 1 << 21

// Quoter returns one for the records that are on disk now.
func (l Log) Quoter() *Quoter { return &Quoter{finder: journal.Finder{Dir: l.Dir}} }

// Announcement returns the neighbour's message that made a route stand, if it is still in the log.
func (q *Quoter) Announcement(neighbour uint32, p netip.Prefix, h Entry) message.Logged {
	key := moment{neighbour, h.Since}
	if q.moments == nil || q.held > maxQuotes {
		q.moments, q.held = map[moment]map[netip.Prefix]message.Logged{}, 0
	}
	if q.moments[key] == nil {
		quotes := map[netip.Prefix]message.Logged{}
		records, _ := q.finder.At(time.UnixMilli(h.Since)) // then there is none to quote
		for _, r := range records {
			if r.Kind != Received || r.Peer != neighbour {
				continue
			}
			b, err := message.Open(sign.Trusted{}, r.Body)
			for i := 0; err == nil && i < len(b.Messages); i++ {
				quotes[b.Messages[i].Prefix] = message.Logged{Batch: b, Index: i}
			}
		}
		q.moments[key], q.held = quotes, q.held+len(quotes)+1
	}
	if found := q.moments[key][p]; found.Batch != nil && found.Batch.Messages[found.Index].Route == h.Route {
		return found
	}
	return message.Logged{}
}

package peering

import (
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var moment = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// A disk is a journal in memory. It takes no cuts.
type disk struct {
	Journal
	now    time.Time
	failed error
}

func (d *disk) Now(now time.Time) time.Time { d.now = now; return now }
func (d *disk) Sync() error                 { return d.failed }

func (d *disk) Append(kind journal.Kind, peer uint32, body []byte) journal.Record {
	return journal.Record{Kind: kind, Time: d.now, Peer: peer, Body: body}
}

type posted []link.Kind

func (p *posted) Close() {}

func (p *posted) Post(frames []link.Frame) {
	for _, f := range frames {
		*p = append(*p, f.Kind)
	}
}

// accepted returns AS1's exchange, with a stream from AS2.
func accepted(d *disk, keys sign.Ring) (*Exchange, *Session, *posted) {
	x := New(Options{Key: sign.Generate(1), Keys: func() sign.Ring { return keys }, Now: func() time.Time { return moment }, Journal: d, State: routelog.New(1), Logger: slog.New(slog.DiscardHandler)})
	x.Configure(moment, Settings{Window: time.Minute})
	s, line := x.Add(moment, Neighbour{Peer: request.Peer{ASN: 2}}), &posted{}
	x.Accept(moment, s, line)
	return x, s, line
}

func TestNothingIsAcknowledgedBeforeItIsOnDisk(t *testing.T) {
	key := sign.Generate(2)
	batch := Must(message.Seal(key, message.Header{To: 1, Seq: 1, Time: moment}, []message.Message{{Kind: message.Reset}}))
	for failed, want := range map[error]posted{nil: {link.Hello, link.Ack}, errors.New("the disk is full"): nil} {
		x, s, line := accepted(&disk{failed: failed}, sign.RingOf(key))
		if Must(x.Take(s, line, link.Frame{Kind: link.Batch, Body: batch.Marshal()})); len(*line) > 0 {
			t.Errorf("%v left before a sync", *line)
		}
		if _, err := x.Step(moment); !errors.Is(err, failed) || !slices.Equal(*line, want) {
			t.Errorf("after a sync that gave %v, %v left, with %v", failed, *line, err)
		}
	}
}

func TestATableIsWholeOnceItHasStoppedGrowing(t *testing.T) {
	var g growth
	for second, c := range []struct {
		size    int
		loading bool
	}{{0, false}, {500, true}, {500, true}, {1000, true}, {1010, true}, {1010, false}, {5000, false}, {0, true}} {
		if got := g.look(moment.Add(time.Duration(second)*time.Second), c.size, false, 2*time.Second); got != c.loading {
			t.Errorf("at second %d, loading is %v", second, got)
		}
	}
}

func FuzzTake(f *testing.F) {
	key := sign.FromSeed(2, [32]byte{})
	f.Add(byte(link.Commitment), routelog.Tagged{Kind: "classes", Data: key.Sign("commitment", append([]byte{0, 1}, make([]byte, 64)...))}.Append(nil))
	f.Add(byte(link.Beat), wire.AppendBlob(wire.AppendTime(nil, moment), "it is blind"))
	f.Fuzz(func(t *testing.T, kind byte, body []byte) {
		x, s, line := accepted(&disk{}, sign.RingOf(key))
		if news, _ := x.Take(s, line, link.Frame{Kind: link.Kind(kind), Body: body}); news.Commitment != nil || x.Status(moment, s).Imports > 0 {
			t.Error("a neighbour without terms or signed routes has a commitment or a route")
		}
	})
}

package message

import (
	"bytes"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	sender, recipient = sign.FromSeed(1, [32]byte{1}), sign.FromSeed(2, [32]byte{2})
	keys              = sign.RingOf(sender, recipient)
	now               = time.Unix(1_900_000_000, 0).UTC()
	tags              = route.NewTags([]uint32{0xaabbccdd}, nil)
	received          = route.NewTags([]uint32{0x11223344}, nil)
)

func some(n int) (messages []Message) {
	for i := range n {
		m := Message{Kind: Withdraw, Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)}), 24)}
		if i%4 < 3 {
			m.Kind, m.Route, m.Received = Announce, route.Via(1, uint32(5+i/2)).With(tags), received
		}
		messages = append(messages, m)
	}
	return messages
}

func batch(seq uint64, messages []Message) *Batch {
	return Must(Seal(sender, Header{To: 2, Point: "ams", Seq: seq, Time: now}, messages))
}

func TestBatchesAndExcerpts(t *testing.T) {
	for _, n := range []int{1, 2, 3, 7, 20} {
		sealed := batch(1, some(n))
		b := Must(Open(keys, sealed.Marshal()))
		if b.Header != sealed.Header || b.From != 1 || b.ID() != sealed.ID() || !reflect.DeepEqual(b.Messages, some(n)) {
			t.Fatalf("%d messages come back as %+v", n, b)
		}
		for i, want := range b.Messages {
			show := Show(i % 4)
			e := b.Excerpt(i, show)
			if show&ShowTags == 0 {
				want.Route = want.Route.With("")
			}
			if show&ShowReceived == 0 {
				want.Received = ""
			}
			if q := Must(e.Open(keys)); !reflect.DeepEqual(q.Message, want) || q.Batch != b.ID() || q.Index != i {
				t.Errorf("message %d of %d is quoted as %+v", i, n, q)
			}
			if show == 0 && (bytes.Contains(e, []byte(tags)) || bytes.Contains(e, []byte(received)) || bytes.Contains(e, b.seed[:])) {
				t.Errorf("the excerpt of message %d shows what it should hide", i)
			}
		}
	}
}

func TestAnyChangeIsRefused(t *testing.T) {
	b, memo := batch(1, some(5)), &sign.Memo{Keys: keys}
	for name, c := range map[string]struct {
		data []byte
		open func([]byte) error
	}{
		"batch":   {b.Marshal(), func(d []byte) error { _, err := Open(memo, d); return err }},
		"excerpt": {b.Excerpt(2, ShowTags), func(d []byte) error { _, err := Excerpt(d).Open(memo); return err }},
		"ack":     {b.Acknowledge(recipient, now), func(d []byte) error { _, err := OpenAck(memo, d); return err }},
	} {
		Check(t, c.open(c.data))
		for i := range c.data {
			altered := bytes.Clone(c.data)
			altered[i] ^= 1
			if c.open(altered) == nil || c.open(c.data[:i]) == nil || c.open(append(bytes.Clone(c.data), 0)) == nil {
				t.Errorf("the %s opens when changed or cut at byte %d, or made longer", name, i)
			}
		}
	}
}

func TestLimits(t *testing.T) {
	big := Message{Prefix: some(1)[0].Prefix, Route: route.Via(1), Origin: make(Excerpt, MaxExcerpt)}
	for _, messages := range [][]Message{some(MaxMessages + 1), slices.Repeat([]Message{big}, 100)} {
		if _, err := Seal(sender, Header{Seq: 1, Time: now}, messages); err == nil {
			t.Error("too much is sealed")
		}
		Must(Open(keys, batch(1, messages[:Fit(messages)]).Marshal()))
	}
	for _, m := range []Message{{Kind: Reset, Prefix: big.Prefix}, {Prefix: big.Prefix}, {Kind: Reannounce, Prefix: big.Prefix, Route: big.Route}} {
		if _, err := Seal(sender, Header{Seq: 1, Time: now}, []Message{m}); err == nil {
			t.Errorf("%+v is sealed", m)
		}
	}
}

func TestAStreamTakesEachBatchOnceAndInOrder(t *testing.T) {
	s := Stream{From: 1, To: 2, Point: "ams"}
	for i, c := range []struct {
		batch *Batch
		at    time.Time
		want  error
	}{
		{batch(1, some(1)), now.Add(-MaxSkew - time.Millisecond), ErrFuture},
		{batch(2, some(1)), now, ErrGap},
		{batch(1, some(1)), now.Add(time.Hour), nil},
		{batch(1, some(2)), now, ErrReplay},
		{Must(Seal(sender, Header{To: 2, Point: "fra", Seq: 2, Time: now}, some(1))), now, ErrStream},
		{Must(Seal(recipient, Header{To: 2, Point: "ams", Seq: 2, Time: now}, some(1))), now, ErrStream},
		{batch(9, []Message{{Kind: Reset}}), now, nil},
		{batch(2, some(1)), now, ErrReplay},
		{batch(10, some(1)), now, nil},
	} {
		if err := s.Accept(c.batch, c.at); !errors.Is(err, c.want) {
			t.Errorf("step %d: %v, want %v", i, err, c.want)
		}
	}
}

// Signatures are not checked, so that the fuzzer reaches what is behind them.
func FuzzOpen(f *testing.F) {
	b := batch(1, some(5))
	f.Add(b.Marshal())
	f.Add([]byte(b.Excerpt(1, ShowTags)))
	f.Add([]byte(b.Acknowledge(recipient, now)))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = OpenAck(sign.Trusted{}, data)
		_, _ = Excerpt(data).Open(sign.Trusted{})
		if b, err := Open(sign.Trusted{}, data); err == nil {
			if again, err := Open(sign.Trusted{}, b.Marshal()); err != nil || !reflect.DeepEqual(again.Messages, b.Messages) || len(b.Excerpt(0, 3)) > MaxExcerpt {
				t.Fatalf("the batch does not come back: %v", err)
			}
		}
	})
}

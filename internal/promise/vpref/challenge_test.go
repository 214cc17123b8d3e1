package vpref

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var longAgo = moment.Add(-time.Hour)

func send(from, to uint32, seq uint64, at time.Time, m message.Message) *message.Batch {
	return Must(message.Seal(keyOf(from), message.Header{To: to, Seq: seq, Time: at}, []message.Message{m}))
}

func imported(b *message.Batch) Grounds {
	return Grounds{Import: b.Excerpt(0, message.ShowTags), Ack: b.Acknowledge(elector.Key, b.Time)}
}

func challenge(r *Round, asn uint32, g Grounds) (*Challenge, error) {
	return NewChallenge(keyOf(asn), checker(r, asn).Terms, r.Commitment, target, g)
}

func answer(r *Round, ch *Challenge, latest Latest) sign.Signed {
	return SignAnswer(elector.Key, ch, prove(r, ch.Terms.Neighbour, route.Only(target))[len(proofMagic)+4:], latest)
}

func TestEvidenceOfImportAndItsRefutation(t *testing.T) {
	r := commit(State{far: {Inputs: one(long)}})
	ch := Must(challenge(r, near, imported(send(near, 64500, 2, longAgo, message.Message{Prefix: target, Route: short}))))
	withdraw := message.Message{Kind: message.Withdraw, Prefix: target}
	for name, c := range map[string]struct {
		later   *message.Batch
		refutes bool
	}{
		"a withdrawal":         {send(near, 64500, 3, longAgo, withdraw), true},
		"a reset":              {send(near, 64500, 9, moment, message.Message{Kind: message.Reset}), true},
		"an earlier one":       {send(near, 64500, 1, longAgo, withdraw), false},
		"one after the moment": {send(near, 64500, 3, moment.Add(time.Minute), withdraw), false},
		"another prefix's":     {send(near, 64500, 3, longAgo, message.Message{Kind: message.Withdraw, Prefix: unrouted}), false},
		"another network's":    {send(far, 64500, 3, longAgo, withdraw), false},
		"one to another":       {send(near, far, 3, longAgo, withdraw), false},
		"one with a new key":   {Must(message.Seal(sign.Generate(near), message.Header{To: 64500, Seq: 3, Time: longAgo}, []message.Message{withdraw})), false},
	} {
		if findings, err := ch.Judge(keys, answer(r, ch, Latest{Import: c.later.Excerpt(0, 0)})); findings != nil || (err == nil) != c.refutes {
			t.Errorf("%s: %+v, %v", name, findings, err)
		}
	}
	if got := kindsOf(t, Must(ch.Judge(keys, answer(r, ch, Latest{})))); !slices.Equal(got, []Kind{FailedChallenge}) {
		t.Errorf("with no refutation: %q", got)
	}
	if _, err := r.Answer(ch, Latest{}); err == nil {
		t.Error("an elector with a gap in its log signs evidence against itself")
	}
	other := Must(challenge(r, near, Grounds{}))
	if _, err := ch.Judge(keys, Must(r.Answer(other, Latest{}))); err == nil {
		t.Error("the answer to one challenge is judged for another")
	}
}

func TestARouteThatNoMessageCarriedFailsAChallenge(t *testing.T) {
	r := commit(exporting(short))
	for _, asn := range []uint32{near, consumer} {
		ch := Must(challenge(r, asn, Grounds{}))
		if got := kindsOf(t, Must(ch.Judge(keys, answer(r, ch, Latest{})))); !slices.Equal(got, []Kind{FailedChallenge}) {
			t.Errorf("AS%d finds %q", asn, got)
		}
	}
}

func TestGroundsThatBindNobody(t *testing.T) {
	r, m := commit(exporting(short)), message.Message{Prefix: target, Route: short}
	b, recent := send(near, 64500, 1, longAgo, m), moment.Add(-elector.Policy.Window)
	for i, g := range []Grounds{
		imported(send(near, 64500, 1, recent, m)),
		{Export: send(64500, near, 1, recent, m).Excerpt(0, message.ShowReceived)},
		{Import: b.Excerpt(0, message.ShowTags)},
		{Import: b.Excerpt(0, message.ShowTags), Ack: b.Acknowledge(keyOf(far), longAgo)},
		{Import: b.Excerpt(0, message.ShowTags), Ack: imported(send(near, 64500, 1, longAgo, m)).Ack},
		{Import: b.Excerpt(0, 0), Ack: imported(b).Ack},
		imported(send(far, 64500, 1, longAgo, m)),
		imported(send(near, 64500, 0, longAgo, message.Message{Kind: message.Reannounce, Prefix: target, Route: short})),
		{Export: send(64500, far, 1, longAgo, m).Excerpt(0, message.ShowReceived)},
		{Export: send(64500, near, 1, longAgo, m).Excerpt(0, message.ShowTags)},
	} {
		if _, err := challenge(r, near, g); err == nil {
			t.Errorf("grounds %d are accepted", i)
		}
	}
	if _, err := NewChallenge(keyOf(far), checker(r, near).Terms, r.Commitment, target, imported(b)); err == nil {
		t.Error("one neighbour can demand another's proof")
	}
}

func TestCheckOrigin(t *testing.T) {
	terms, noExport := Must(elector.Policy.Terms(consumer)), route.NewTags([]uint32{0xffffff01}, nil)
	origin := func(kind message.Kind, at time.Time, r route.Route) message.Excerpt {
		return Origin(terms.Classes, send(near, 64500, uint64(1-kind/message.Reannounce), at, message.Message{Kind: kind, Prefix: target, Route: r}), 0)
	}
	passed := short.Prepend(64500).Prepend(64500)
	for i, c := range []struct {
		m    message.Message
		want string
	}{
		{message.Message{Route: passed, Origin: origin(0, longAgo, short.With(route.NewTags([]uint32{5}, nil)))}, ""},
		{message.Message{Route: passed, Received: noExport, Origin: origin(0, longAgo, short.With(noExport))}, ""},
		{message.Message{Route: route.Via(64500, 64499)}, ""},
		{message.Message{Kind: message.Reannounce, Route: passed, Origin: origin(message.Reannounce, moment, short)}, ""},
		{message.Message{Route: passed}, "is missing"},
		{message.Message{Route: passed, Origin: origin(0, longAgo, short.With(noExport))}, "it signed the route 64501 64511 [65535:65281]"},
		{message.Message{Route: passed, Origin: origin(0, longAgo, short.Prepend(near))}, "it signed the route 64501 64501 64511"},
		{message.Message{Route: passed, Origin: send(near, 64500, 1, longAgo, message.Message{Prefix: target, Route: short.With(noExport)}).Excerpt(0, 0)}, "hides"},
		{message.Message{Kind: message.Reannounce, Route: passed, Origin: origin(0, moment, short)}, "something else"},
		{message.Message{Kind: message.Reannounce, Route: passed, Origin: origin(message.Reannounce, longAgo, short)}, "is for 2029"},
	} {
		c.m.Prefix = target
		if err := CheckOrigin(keys, terms, message.Header{Time: moment}, c.m); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("case %d gives %v, want %q", i, err, c.want)
		}
	}
}

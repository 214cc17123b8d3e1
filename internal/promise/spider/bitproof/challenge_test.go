package bitproof

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var longAgo = moment.Add(-time.Hour)

func send(from, to uint32, seq uint64, at time.Time, m message.Message) *message.Batch {
	return Must(message.Seal(keyOf(from), message.Header{To: to, Seq: seq, Time: at}, []message.Message{m}))
}

func imported(b *message.Batch) vpref.Grounds {
	return vpref.Grounds{Import: b.Excerpt(0, message.ShowTags), Ack: b.Acknowledge(elector.Key, b.Time)}
}

func challenge(r *vpref.Round, asn uint32, g vpref.Grounds) (*vpref.Challenge, error) {
	return vpref.NewChallenge(keyOf(asn), checker(r, asn).Terms, r.Commitment, target, g)
}

func answer(r *vpref.Round, ch *vpref.Challenge, latest vpref.Latest) sign.Signed {
	return vpref.SignAnswer(elector.Key, ch, prove(r, ch.Terms.Neighbour, route.Only(target))[len(Scheme.FirstLine)+4:], latest)
}

func TestEvidenceOfImportAndItsRefutation(t *testing.T) {
	r := commit(vpref.State{far: {Inputs: one(long)}})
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
		if findings, err := ch.Judge(keys, answer(r, ch, vpref.Latest{Import: c.later.Excerpt(0, 0)})); findings != nil || (err == nil) != c.refutes {
			t.Errorf("%s: %+v, %v", name, findings, err)
		}
	}
	if got := kindsOf(t, Must(ch.Judge(keys, answer(r, ch, vpref.Latest{})))); !slices.Equal(got, []vpref.Kind{FailedChallenge}) {
		t.Errorf("with no refutation: %q", got)
	}
	if _, err := r.Answer(ch, vpref.Latest{}, nil); err == nil {
		t.Error("an elector with a gap in its log signs evidence against itself")
	}
	other := Must(challenge(r, near, vpref.Grounds{}))
	if _, err := ch.Judge(keys, Must(r.Answer(other, vpref.Latest{}, nil))); err == nil {
		t.Error("the answer to one challenge is judged for another")
	}
}

func TestARouteThatNoMessageCarriedFailsAChallenge(t *testing.T) {
	r := commit(exporting(short))
	for _, asn := range []uint32{near, consumer} {
		ch := Must(challenge(r, asn, vpref.Grounds{}))
		if got := kindsOf(t, Must(ch.Judge(keys, answer(r, ch, vpref.Latest{})))); !slices.Equal(got, []vpref.Kind{FailedChallenge}) {
			t.Errorf("AS%d finds %q", asn, got)
		}
	}
}

func TestGroundsThatBindNobody(t *testing.T) {
	r, m := commit(exporting(short)), message.Message{Prefix: target, Route: short}
	b, recent := send(near, 64500, 1, longAgo, m), moment.Add(-elector.Window)
	for i, g := range []vpref.Grounds{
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
	if _, err := vpref.NewChallenge(keyOf(far), checker(r, near).Terms, r.Commitment, target, imported(b)); err == nil {
		t.Error("one neighbour can demand another's proof")
	}
}

func TestCheckOrigin(t *testing.T) {
	terms, noExport := Must(elector.TermsOf(consumer)), route.NewTags([]uint32{0xffffff01}, nil)
	origin := func(p netip.Prefix, r route.Route, show message.Show) message.Excerpt {
		return send(near, 64500, 1, longAgo, message.Message{Prefix: p, Route: r}).Excerpt(0, show)
	}
	shown := elector.Shows(consumer)
	for i, c := range []struct {
		route  route.Route
		origin message.Excerpt
		want   string
	}{
		{short, origin(target, short.With(route.NewTags([]uint32{5}, nil)), shown), ""},
		{short.With(noExport), origin(target, short.With(noExport), shown), ""},
		{route.Via(64499), nil, ""},
		{short, nil, "is missing"},
		{short, origin(target, short.With(noExport), shown), "it signed the route 64501 64511 [65535:65281]"},
		{short, origin(target, short.Prepend(near), shown), "it signed the route 64501 64501 64511"},
		{short, origin(target, short.With(noExport), 0), "hides"},
		{short, origin(unrouted, short, shown), "something else"},
	} {
		if f, unbacked := terms.CheckOrigin(keys, vpref.Quoted{Prefix: target, Route: c.route, Origin: c.origin}); unbacked != (c.want != "") || !strings.Contains(f.Text, c.want) {
			t.Errorf("case %d gives %q, want %q", i, f.Text, c.want)
		}
	}
}

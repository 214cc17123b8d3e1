package checker

import (
	"net/netip"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var moment = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func TestWhenACommitmentIsPicked(t *testing.T) {
	const every, interval, lucky, unlucky = time.Hour, time.Minute, 0.016, 0.017
	for name, c := range map[string]struct {
		schedule
		waited time.Duration
		kept   bool
		draw   float64
		want   bool
	}{
		"one in sixty by chance":            {schedule{}, interval, true, lucky, true},
		"and no more":                       {schedule{}, 119 * interval, true, unlucky, false},
		"for sure after twice the mean":     {schedule{}, 2 * every, true, unlucky, true},
		"not while one is running":          {schedule{running: 1}, 2 * every, true, lucky, false},
		"at once if it is not kept":         {schedule{}, interval, false, unlucky, true},
		"later after some tries":            {schedule{retries: 3}, 3 * interval, false, unlucky, false},
		"but within five minutes after any": {schedule{retries: 99}, retryEvery, false, unlucky, true},
	} {
		c.sampled = moment.Add(-c.waited)
		if got := c.pick(moment, every, interval, c.kept, c.draw); got != c.want || c.sampled.Equal(moment) != c.want {
			t.Errorf("%s: picked is %v, and the last pick at %s", name, got, c.sampled)
		}
	}
	if new(schedule).pick(moment, 0, interval, false, 0) {
		t.Error("one is picked though sampling is off")
	}
}

func TestBystandersCauseBoundedWork(t *testing.T) {
	var s schedule
	subject := func(n int) request.Subject {
		return request.Subject{Commitment: &vpref.Commitment{Time: moment.Add(time.Duration(n))}, Within: route.All()}
	}
	for n := range 2*MaxRanges + 1 {
		if first, again := s.prompted(moment, time.Minute, subject(n)), s.prompted(moment, time.Minute, subject(n)); first != (n < 2*MaxRanges) || again {
			t.Errorf("job %d is taken: %v, and then %v", n, first, again)
		}
	}
	if !s.prompted(moment.Add(time.Minute+1), time.Minute, subject(0)) {
		t.Error("no job is taken in the next interval")
	}
}

func TestOnlyAReannouncementForTheCommitmentBacksARoute(t *testing.T) {
	key, prefix, source := sign.Generate(2), netip.MustParsePrefix("192.0.2.0/24"), route.Via(2, 9)
	v := newVerification(Options{}, job{elector: &neighbour{Peer: request.Peer{ASN: 1}}, Subject: request.Subject{Commitment: &vpref.Commitment{Time: moment}}}, 0)
	v.terms = &vpref.Terms{}
	for name, c := range map[string]struct {
		header message.Header
		kind   message.Kind
		route  route.Route
	}{
		"":                    {message.Header{To: 1, Time: moment}, message.Reannounce, source},
		"an announcement":     {message.Header{To: 1, Seq: 1, Time: moment}, message.Announce, source},
		"one of another time": {message.Header{To: 1, Time: moment.Add(-time.Hour)}, message.Reannounce, source},
		"one to another":      {message.Header{To: 3, Time: moment}, message.Reannounce, source},
		"another route's":     {message.Header{To: 1, Time: moment}, message.Reannounce, route.Via(2, 8)},
	} {
		origin := Must(message.Seal(key, c.header, []message.Message{{Kind: c.kind, Prefix: prefix, Route: c.route}})).Excerpt(0, 0)
		if got := v.backed(sign.RingOf(key), message.Message{Prefix: prefix, Origin: origin}, source); got != (name == "") {
			t.Errorf("%q backs the route: %v", name, got)
		}
	}
}

package server_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/route"
)

func TestMembersKeepRoutesThroughARestartAndThenCatchUp(t *testing.T) {
	x := startExchange(t, 65001, 65002, 65003)
	a, b, c := x.join(t, 0, nil), x.join(t, 1, nil), x.join(t, 2, nil)
	load := map[string]uint8{a.Name: 1, b.Name: 9}
	x.servers[0].SetHeadroom(load, false)
	reach(t, a, c, 0)
	b.Announce(prefix(0), b.route(1))
	c.awaitBest(t, prefix(0), b.route(1))

	for i := range x.servers {
		reach(t, a, c, 1)
		reach(t, a, c, 2)
		x.stop[i]()
		await(t, "the session to end", func() bool { return c.Stats().Trouble != nil && a.Stats().Trouble != nil })
		if s, best := c.Stats(), c.Paths(prefix(0), false); s.Stale != 4 || s.Usable != 4 || best[0].From != b.Name {
			t.Fatalf("without server %d: %+v, and the best is from %s", i+1, s, best[0].From)
		}
		a.Announce(prefix(1), nil)
		a.Announce(prefix(2), a.route(1, route.Community{0, c.ASN}))
		x.start(t, i)
		x.servers[0].SetHeadroom(load, false)
		c.awaitBest(t, prefix(1), nil)
		c.awaitBest(t, prefix(2), nil)
		await(t, "no stale route", func() bool { s := c.Stats(); return s.Stale == 0 && s.Pending == 0 })
		c.awaitBest(t, prefix(0), b.route(1))
	}
}

func TestStaleRoutesExpire(t *testing.T) {
	x := startExchange(t, 65001, 65002)
	a, b := x.join(t, 0, nil), x.join(t, 1, func(s *client.Settings) { s.StaleTime = 300 * time.Millisecond })
	reach(t, a, b, 0)
	x.stop[1]()
	b.awaitBest(t, prefix(0), nil)
}

func TestANewMemberIsAdmittedOnceBothServersListIt(t *testing.T) {
	t.Parallel()
	x := newExchange(65001, 65002, 65003)
	for i := range x.settings {
		x.settings[i].Roster = x.roster[1:] // so that every slot changes
		x.start(t, i)
	}
	b, c := x.join(t, 1, nil), x.join(t, 2, nil)
	reach(t, b, c, 0)
	b.Announce(prefix(1), b.route(1, route.Community{0, 65001}))
	reload := func(i, from int) {
		x.settings[i].Roster = x.roster[from:]
		x.servers[i].Reload(x.settings[i])
	}
	reload(0, 0)
	await(t, "the dispute", func() bool { return x.servers[1].Stats().Disputed == 1 })
	a := x.member(0, nil)
	defer a.stop()
	await(t, "a refusal", func() bool {
		return strings.Contains(a.Stats().Trouble.Error(), "server") && x.servers[1].Stats().Refused > 0
	})
	if s := x.servers[0].Stats(); s.Epochs != 1 || s.Joined != 2 {
		t.Fatalf("one server's change disturbed the pair: %+v", s)
	}

	reload(1, 0)
	a.awaitBest(t, prefix(0), b.route(1))
	reach(t, a, c, 2)
	c.awaitBest(t, prefix(1), b.route(1))
	if s := a.Stats(); s.Usable != 1 || s.Withheld != 1 {
		t.Errorf("%+v", s)
	}
	reload(1, 1)
	c.awaitBest(t, prefix(2), nil)
}

// The table is several dumps long, and changes while it is being sent.
func TestALateMemberGetsTheTableAsItEndsUp(t *testing.T) {
	const n = 3000
	x := startExchange(t, 65001, 65002, 65003)
	a, b := x.join(t, 0, nil), x.join(t, 1, nil)
	for i := range n {
		a.Announce(prefix(i), a.route(1))
		b.Announce(prefix(i), b.route(1))
	}
	await(t, "the table", func() bool { return x.servers[0].Stats().Routes == 2*n })
	x.servers[0].SetHeadroom(map[string]uint8{b.Name: 1}, false)
	c := x.member(2, nil)
	defer c.stop()
	for origin := uint32(2); origin <= 6; origin++ {
		for i := n - 1; i >= 0; i -= 2 {
			b.Announce(prefix(i), []*route.Route{b.route(origin), nil}[(i/2+int(origin))%2])
		}
	}
	want := func(i int) *route.Route { return []*route.Route{b.route(1), b.route(6), b.route(1), a.route(1)}[i%4] }
	reach(t, b, c, n)
	await(t, "the dump and the answers", func() bool { s := c.Stats(); return s.Usable == 2*n-n/4+1 && s.Pending == 0 })
	for i := range n {
		if got := c.Paths(prefix(i), false); !slices.ContainsFunc(got, func(p client.Path) bool { return p.Equal(want(i)) }) {
			t.Fatalf("prefix %d: %v", i, got)
		}
	}
}

func TestMembersSelectAgainAfterAChangeOfLoadOrWhenToldTo(t *testing.T) {
	x := startExchange(t, 65001, 65002, 65003)
	a, b, c := x.join(t, 0, nil), x.join(t, 1, nil), x.join(t, 2, nil)
	reach(t, a, c, 0)
	b.Announce(prefix(0), b.route(1))
	for n, step := range []struct {
		class  uint8
		always bool
		want   uint64
	}{{0, false, 1}, {1, false, 2}, {1, false, 2}, {1, true, 3}} {
		if step.class > 0 {
			x.servers[0].SetHeadroom(map[string]uint8{b.Name: step.class}, step.always)
		}
		// The second marker comes in a later round than the news of load.
		reach(t, b, c, 1+2*n)
		reach(t, b, c, 2+2*n)
		await(t, "the answers", func() bool { return c.Stats().Pending == 0 })
		if got := c.Stats().Selections; got != step.want {
			t.Fatalf("step %d: %d selections, want %d", n, got, step.want)
		}
	}
}

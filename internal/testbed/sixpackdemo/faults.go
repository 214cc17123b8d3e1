package sixpackdemo

import (
	"bytes"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

// host returns a prefix from the range for benchmarks.
func host(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18 + byte(n>>16), byte(n >> 8), byte(n)}), 32)
}

// flows shows that a new route still gets through.
func (s *story) flows(ctx context.Context, n int) error {
	if err := s.routers[a].Announce(host(n)); err != nil {
		return err
	}
	return s.show(ctx, c, host(n), a)
}

func (s *story) restart(ctx context.Context) error {
	before := len(s.routers[c].Heard(private))
	for i, server := range s.Servers {
		server.Stop()
		s.say("Server %d stops, and starts again with nothing in its memory.", i+1)
		if err := s.StartServer(ctx, i); err != nil {
			return err
		}
		if err := s.flows(ctx, i); err != nil {
			return err
		}
	}
	if len(s.routers[c].Heard(private)) != before {
		return errors.New("a restart disturbed a router's route")
	}
	s.say("The pair resynchronized, and AS%d's router heard nothing new of %s.", c.ASN, private)
	return nil
}

// enter joins as the rogue member, with its own valid key.
func (s *story) enter(ctx context.Context) (*client.Pair, error) {
	id, err := s.Key(rogue.Name)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	s.stops = append(s.stops, cancel)
	pair, err := client.Dial(ctx, id, s.Remotes())
	if err == nil {
		s.stops = append(s.stops, pair.Close)
		_, err = pair.Receive()
	}
	return pair, err
}

func (s *story) snoop(ctx context.Context) error {
	pair, err := s.enter(ctx)
	if err != nil {
		return err
	}
	frames, err := pair.Receive()
	if err != nil {
		return err
	}
	events, announced, err := wire.ParseEvents(frames[0].Public, len(s.Members))
	if err != nil {
		return err
	}
	joined := make([]byte, len(frames[0].Shares))
	subtle.XORBytes(joined, frames[0].Shares, frames[1].Shares)
	keys := slices.Collect(slices.Chunk(slices.Concat(joined, frames[0].Shares, frames[1].Shares), gmw.KeySize))
	s.say("AS%d gets %d sealed routes, and tries on each all %d keys and shares that it holds.", rogue.ASN, announced, len(keys))
	var shut int
	for _, e := range events[:announced] {
		from := s.Members[e.Slot]
		var p netip.Prefix
		if !slices.ContainsFunc(keys, func(key []byte) (ok bool) { p, _, ok = wire.Open(gmw.Key(key), from.Name, e); return ok }) {
			shut++
			s.say("    one from AS%d stays shut, prefix and all", from.ASN)
		} else if s.say("    %s from AS%d opens", p, from.ASN); p != shared {
			return errors.New("a withheld route opened")
		}
	}
	if shut != 1 || bytes.Contains(frames[0].Public, message.AppendNLRI(nil, private)) {
		return fmt.Errorf("%d routes stayed shut, or the withheld prefix showed", shut)
	}
	return nil
}

func (s *story) impersonate(ctx context.Context) error {
	pair, err := s.enter(ctx)
	if err != nil {
		return err
	}
	s.say("AS%d withdraws %s, and announces routes in AS%d's name and with its next hop.", rogue.ASN, private, a.ASN)
	frames, everyone := [2]wire.Frame{{Kind: wire.Updates}, {Kind: wire.Updates}}, circuit.Policy{0xff}
	wire.Update{Prefix: private}.Add(&frames[0])
	wire.Update{Prefix: private}.Add(&frames[1])
	client.AddAnnouncement(&frames, a.Name, host(0), route.Make(a.Address, []uint32{a.ASN}).Encode(), everyone)
	client.AddAnnouncement(&frames, rogue.Name, host(1), route.Make(rogue.Address, []uint32{a.ASN}).Encode(), everyone)
	client.AddAnnouncement(&frames, rogue.Name, host(2), route.Make(a.Address, []uint32{rogue.ASN}).Encode(), everyone)
	client.AddAnnouncement(&frames, rogue.Name, host(3), route.Make(rogue.Address, []uint32{rogue.ASN}).Encode(), everyone)
	pair.Send(frames)
	if err := errors.Join(s.show(ctx, c, host(3), rogue), s.show(ctx, c, private, a)); err != nil {
		return err
	}
	if r := s.routers[c]; len(slices.Concat(r.Heard(host(0)), r.Heard(host(1)), r.Heard(host(2)))) > 0 {
		return errors.New("a forged route reached a router")
	}
	s.say("Only the route in its own name got through.")
	return nil
}

func (s *story) dropped() []Record {
	return s.Servers[0].Logged(func(r Record) bool { return r.Msg == "member left" && r.Member == rogue.Name })
}

func (s *story) malformed(ctx context.Context) error {
	pair, err := s.enter(ctx)
	if err != nil {
		return err
	}
	s.say("AS%d sends an update that makes no sense.", rogue.ASN)
	pair.SendBoth(wire.Frame{Kind: wire.Updates, Public: []byte("nonsense")})
	if err := Await(ctx, "the servers to drop it", func() bool { return len(s.dropped()) > 0 }); err != nil {
		return err
	}
	s.say("The servers drop it (%s), and go on.", s.dropped()[0].Reason)
	return s.flows(ctx, 0)
}

func (s *story) slow(ctx context.Context) error {
	if _, err := s.enter(ctx); err != nil {
		return err
	}
	s.say("AS%d stops reading, while AS%d announces route after route.", rogue.ASN, a.ASN)
	const burst, most = 1000, 130_000
	for n := 1; n <= most; n++ {
		if err := s.routers[a].Announce(host(n)); err != nil {
			return err
		} else if n%burst != 0 {
			continue
		}
		for _, m := range []Member{b, c, d} {
			if err := s.routers[m].Await(ctx, host(n), a); err != nil {
				return err
			}
		}
		if dropped := s.dropped(); len(dropped) > 0 {
			s.say("The others got all %d, and the servers dropped it (%s).", n, dropped[0].Reason)
			return nil
		}
	}
	return errors.New("the servers never dropped the slow member")
}

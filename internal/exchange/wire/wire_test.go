package wire

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

type vectors struct {
	Key, Route, Sealed, Salt hexBytes
	Valid, Invalid           map[string]hexBytes
}

func readVectors(t testing.TB) (v vectors) {
	Check(t, json.Unmarshal(Must(os.ReadFile("testdata/vectors.json")), &v))
	return v
}

var prefix = netip.MustParsePrefix("203.0.113.0/24")

// recode parses a frame of three members, and encodes what it found.
func recode(data []byte) (in, out Frame, err error) {
	if in, err = Read(bytes.NewReader(data), 1<<16); err != nil {
		return in, out, err
	}
	switch out.Kind = in.Kind; in.Kind {
	case Hello:
		s, err := ParseHello(in)
		return in, HelloFrame(s), err
	case Welcome:
		slot, roster, err := ParseWelcome(in)
		return in, WelcomeFrame(slot, roster.Append(nil)), err
	case Updates:
		updates, err := ParseUpdates(in, 3)
		for _, u := range updates {
			u.Add(&out)
		}
		return in, out, err
	case Queries:
		queries, err := ParseQueries(in, 3)
		for _, q := range queries {
			q.Add(&out)
		}
		return in, out, err
	case Events:
		events, _, err := ParseEvents(in.Public, 3)
		for i := 0; i < len(events) && err == nil; i++ {
			out.Public = events[i].Append(out.Public)
		}
		return in, out, err
	default:
		_ = ParseFarewell(in)
		return in, in, nil
	}
}

func TestVectors(t *testing.T) {
	v := readVectors(t)
	key, tag := gmw.Key(v.Key), TagOf(v.Key, prefix)
	if !bytes.Equal(Seal(key, "as64496", prefix, v.Route), v.Sealed) {
		t.Error("the sealed route differs")
	}
	updates, queries, events := Frame{Kind: Updates}, Frame{Kind: Queries}, Frame{Kind: Events, Shares: v.Key}
	Update{prefix, v.Sealed, SaltOf(key), circuit.Route{Key: key, Policy: []byte{6}}}.Add(&updates)
	Update{Prefix: netip.MustParsePrefix("2001:db8::/32")}.Add(&updates)
	Query{tag, []uint16{0, 2}, []byte{0x1f, 0x3e}}.Add(&queries)
	for _, e := range []Event{{Announced, 0, tag, SaltOf(key).Commit(prefix), v.Sealed}, {Kind: Withdrew, Slot: 1, Tag: tag}, {Kind: Settled}, {Kind: Left, Slot: 2}} {
		events.Public = e.Append(events.Public)
	}
	roster := Roster{{"as64496", 64496, pki.Pin(slices.Concat(v.Key, v.Key)), 1000, []netip.Addr{netip.MustParseAddr("192.0.2.1")}}}
	for name, f := range map[string]Frame{
		"hello": HelloFrame(Session(key)), "updates": updates, "queries": queries,
		"welcome": WelcomeFrame(0, roster.Append(nil)), "events": events, "bye": Farewell{true, "no"}.Frame(),
	} {
		if _, again, err := recode(v.Valid[name]); !bytes.Equal(f.Append(nil), v.Valid[name]) || err != nil || !bytes.Equal(again.Public, f.Public) {
			t.Errorf("%s: %x (%v)", name, f.Append(nil), err)
		}
	}
	for name, data := range v.Invalid {
		if _, _, err := recode(data); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestARouteOpensOnlyWithItsKeyNameAndPrefix(t *testing.T) {
	v := readVectors(t)
	opens := func(key gmw.Key, name string, p netip.Prefix, sealed []byte) bool {
		got, route, ok := Open(key, name, Event{Commitment: Salt(v.Salt).Commit(p), Sealed: sealed})
		return ok && got == prefix && bytes.Equal(route, v.Route)
	}
	key, altered := gmw.Key(v.Key), slices.Clone(v.Sealed)
	altered[100]++
	if got := []bool{
		opens(key, "as64496", prefix, v.Sealed), opens(gmw.Key{}, "as64496", prefix, v.Sealed), opens(key, "as64497", prefix, v.Sealed),
		opens(key, "as64496", netip.PrefixFrom(prefix.Addr(), 25), v.Sealed), opens(key, "as64496", prefix, altered), opens(key, "as64496", prefix, nil),
	}; !slices.Equal(got, []bool{true, false, false, false, false, false}) {
		t.Error(got)
	}
	for length, want := range map[int]int{0: 256, 220: 256, 221: 512, 4033: MaxSealed} {
		if got := len(Seal(key, "", prefix, make([]byte, length))); got != want {
			t.Errorf("%d bytes are sealed in %d", length, got)
		}
	}
}

func TestServersAgreeOnlyOnWhatBothSay(t *testing.T) {
	x, y := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	a := Roster{{Name: "a"}, {Name: "b", MaxPrefixes: 5, Addresses: []netip.Addr{x, y}}, {Name: "c", Pin: pki.Pin{1}}, {Name: "d", ASN: 1}, {Name: "e"}}
	b := Roster{{Name: "b", MaxPrefixes: 9, Addresses: []netip.Addr{y}}, {Name: "c"}, {Name: "d"}, {Name: "e"}, {Name: "f"}}
	for _, pair := range [][2]Roster{{a, b}, {b, a}} {
		common, disputed := Agree(pair[0], pair[1])
		if !reflect.DeepEqual(common, Roster{{Name: "b", MaxPrefixes: 5, Addresses: []netip.Addr{y}}, {Name: "e"}}) || !slices.Equal(disputed, []string{"a", "b", "c", "d", "f"}) {
			t.Errorf("%v, %v", common, disputed)
		}
	}
}

func FuzzFrame(f *testing.F) {
	for _, data := range readVectors(f).Valid {
		f.Add([]byte(data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if in, out, err := recode(data); err == nil && !bytes.Equal(in.Public, out.Public) {
			t.Errorf("%x has another encoding, %x", in.Public, out.Public)
		}
	})
}

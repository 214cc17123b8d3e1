package protocol

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

type vectors struct {
	Grant  Grant
	Tuples []struct {
		Index                  uint32
		S1, S2, Mask, Key, IDs string
	}
	Replies  []replyVector
	Replies2 []replyVector `json:"replies_2"`
	Digests  []struct {
		Description, Payload, Digest string
		Tuple                        uint32
		Destination                  netip.Addr
		Protocol                     uint8
		Port                         uint16
	}
}

type replyVector struct {
	Description, Reply, Digest string
	Authentic                  bool
	Source, Destination        netip.Addr
	Length                     uint16
	FromPredecessor            bool `json:"from_predecessor"`
	Unvouched, Whole, Damaged  bool
	ReservedFlags              uint8 `json:"reserved_flags"`
	TTL                        uint8
	Runs                       RunSizes
	Neighbor                   uint32
}

func loadVectors(t testing.TB) (v vectors) {
	Check(t, json.Unmarshal(Must(os.ReadFile("../../../docs/reference/vectors/protocol.json")), &v))
	Check(t, v.Grant.Validate())
	if min(len(v.Tuples), len(v.Replies), len(v.Replies2), len(v.Digests)) == 0 {
		t.Fatal("a list of vectors is missing")
	}
	return v
}

func TestTupleVectors(t *testing.T) {
	v := loadVectors(t)
	e := NewExpander(v.Grant)
	for _, want := range v.Tuples {
		tuple := e.Tuple(want.Index)
		got := fmt.Sprintf("%016x %016x %08x %x %04x", tuple.Secret, tuple.Handle, tuple.Mask, tuple.Key[:], tuple.Tag(v.Grant.ReturnPrefix.Addr()).Fragments())
		if want := fmt.Sprintf("%s %s %s %s [%s]", want.S1, want.S2, want.Mask, want.Key, want.IDs); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	batch := make([]uint64, 1000)
	e.Secrets(250, batch)
	for i, s := range batch {
		if s != e.Secret(250+uint32(i)) || s != e.Tuple(250+uint32(i)).Secret {
			t.Fatalf("secret %d differs between the three ways to get it", 250+i)
		}
	}
}

func TestRepliesToOneTupleShareOnlyTheHandle(t *testing.T) {
	tuple := NewExpander(loadVectors(t).Grant).Tuple(0)
	var a, b Reply
	allocs := testing.AllocsPerRun(10, func() {
		a.Seal(&tuple, Observation{Full: true})
		b.Seal(&tuple, Observation{Full: true})
		if _, ok := a.Open(&tuple); !ok {
			t.Error("a fresh reply does not open")
		}
	})
	for i := handleSize; i < ReplySize; i += 8 {
		if bytes.Equal(a[i:i+8], b[i:i+8]) {
			t.Errorf("bytes %d to %d repeat", i, i+8)
		}
	}
	if allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestReturnAddressStaysInThePrefix(t *testing.T) {
	tuple := Tuple{Mask: 0xdeadbeef}
	prefix := netip.MustParsePrefix("192.0.2.0/25")
	for addr, want := range map[string]bool{"192.0.2.1": true, "192.0.2.127": true, "192.0.2.128": false, "64.0.2.1": false} {
		got, ok := tuple.ReturnAddress(tuple.Tag(netip.MustParseAddr(addr)).Masked, prefix)
		if got.String() != addr || ok != want {
			t.Errorf("%s: %s, %v", addr, got, ok)
		}
	}
}

func TestSeedStaysOutOfLogsAndErrors(t *testing.T) {
	g := loadVectors(t).Grant
	var out bytes.Buffer
	fmt.Fprintf(&out, "%v %+v %#v %x %s %d", g, g, g, g.Seed, g.Seed, g.Seed)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "grant", g, "seed", g.Seed)
	fmt.Fprint(&out, new(Key).UnmarshalText([]byte("000102030405")))
	for _, leak := range []string{"000102030405", "0 1 2 3 4", "0x1, 0x2, 0x3"} {
		if strings.Contains(out.String(), leak) {
			t.Errorf("the seed is in %s", &out)
		}
	}
}

func FuzzReply(f *testing.F) {
	v := loadVectors(f)
	tuple := NewExpander(v.Grant).Tuple(0)
	authentic := map[string]bool{}
	for _, c := range slices.Concat(v.Replies, v.Replies2) {
		f.Add(Must(hex.DecodeString(c.Reply)))
		authentic[c.Reply] = c.Authentic
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var r Reply
		copy(r[:], data)
		if _, ok := r.Open(&tuple); ok != authentic[hex.EncodeToString(r[:])] {
			t.Fatalf("%x: authentic = %v", r, ok)
		}
	})
}

func FuzzGrant(f *testing.F) {
	f.Add(Must(json.Marshal(loadVectors(f).Grant)))
	f.Fuzz(func(t *testing.T, data []byte) {
		var g, again Grant
		if json.Unmarshal(data, &g) != nil || g.Validate() != nil {
			return
		}
		encoded, err := json.Marshal(g)
		if err != nil {
			return // a time zone that JSON reads but does not write
		}
		Check(t, json.Unmarshal(encoded, &again))
		if NewExpander(g).Tuple(g.Count-1) != NewExpander(again).Tuple(again.Count-1) {
			t.Fatal("a stored grant expands differently")
		}
	})
}

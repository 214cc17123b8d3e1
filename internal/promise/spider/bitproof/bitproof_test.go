package bitproof

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const policyText = `elector = 64500
producers = [64501, 64502]
[[class]]
name = "public"
not_community = ["no-export"]
split_by_length = 9
[[class]]
name = "private"
community = ["no-export"]
[[promise]]
to = [64503]
prefer = ["public > null > private"]
watch = ["192.0.2.0/24", "198.51.100.0/24"]
`

const near, far, consumer = 64501, 64502, 64503

var (
	ctx     = context.Background()
	keyOf   = func(asn uint32) *sign.Key { return sign.FromSeed(asn, [32]byte{byte(asn - 64499)}) }
	keys    = sign.RingOf(keyOf(64500), keyOf(near), keyOf(far), keyOf(consumer))
	elector = Must(parse("policy", []byte(policyText), keyOf(64500)))
	moment  = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

	target, unrouted = netip.MustParsePrefix("198.51.100.0/24"), netip.MustParsePrefix("192.0.2.0/24")
	short, long      = route.Via(near, 64511), route.Via(far, 64510, 64511)
)

func one(r route.Route) route.Table { return route.TableOf(map[netip.Prefix]route.Route{target: r}) }

// exporting is the state in which the consumer gets some route to the target.
func exporting(r route.Route) vpref.State {
	return vpref.State{near: {Inputs: one(short)}, far: {Inputs: one(long)}, consumer: {Exports: one(r)}}
}

func commit(state vpref.State) *vpref.Round {
	return Must(elector.Commit(ctx, state, moment, mtt.Seed{7}))
}

func prove(r *vpref.Round, asn uint32, within route.Range) []byte {
	var proof bytes.Buffer
	if err := r.Prove(ctx, &proof, asn, within, nil); err != nil {
		panic(err)
	}
	return proof.Bytes()
}

func checker(r *vpref.Round, asn uint32) vpref.Checker {
	return vpref.Checker{Keys: keys, Terms: Must(elector.TermsOf(asn)), Commitment: r.Commitment, View: vpref.View{Session: r.State[asn]}}
}

func kindsOf(t *testing.T, findings []vpref.Finding) (kinds []vpref.Kind) {
	t.Helper()
	for _, f := range findings {
		if kinds = append(kinds, f.Kind); f.Evidence != nil {
			if v, err := f.Evidence.Verify(keys); err != nil || v.Explanation != f.Text {
				t.Errorf("the evidence for %q gives %q, %v", f.Text, v.Explanation, err)
			}
		}
	}
	return kinds
}

func expect(t *testing.T, c vpref.Checker, proof []byte, want ...vpref.Kind) {
	t.Helper()
	if got := kindsOf(t, Must(c.Check(ctx, bytes.NewReader(proof), route.All())).Findings); !slices.Equal(got, want) {
		t.Errorf("found %q, want %q", got, want)
	}
}

func wide(n int) vpref.State {
	routes := map[netip.Prefix]route.Route{}
	for i := range n / 2 {
		routes[netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)}), 24)] = short
		routes[netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, byte(i >> 8), byte(i)}), 48)] = short
	}
	table := route.TableOf(routes)
	return vpref.State{near: {Inputs: table}, consumer: {Exports: table}}
}

func TestProofsCoverARangeInParts(t *testing.T) {
	r := commit(wide(4 * partSize))
	for within, want := range map[route.Range]int{
		route.All(): 4*partSize + 2, route.Subtree(netip.MustParsePrefix("10.1.0.0/16")): 256, route.Subtree(netip.MustParsePrefix("::/0")): 2 * partSize,
		route.Only(netip.MustParsePrefix("10.0.7.0/24")): 1, route.Only(unrouted): 1, route.Only(netip.MustParsePrefix("10.0.0.0/8")): 0,
	} {
		proof := prove(r, consumer, within)
		if report := Must(checker(r, consumer).Check(ctx, bytes.NewReader(proof), within)); report.Prefixes != want || report.Total > 0 || report.Bytes != int64(len(proof)) {
			t.Errorf("%s: %+v, want %d prefixes", within, report, want)
		}
		if _, err := checker(r, consumer).Check(ctx, bytes.NewReader(proof), route.All()); (err == nil) != (within == route.All()) {
			t.Errorf("a proof for %s, as one for the table: %v", within, err)
		}
	}
}

func TestDamagedProofsAreRefused(t *testing.T) {
	r := commit(wide(3 * partSize))
	proof := prove(r, near, route.All())
	var parts [][]byte
	for rest := proof[len(Scheme.FirstLine):]; len(rest) > 0; {
		size := 4 + binary.BigEndian.Uint32(rest)
		parts, rest = append(parts, rest[:size]), rest[size:]
	}
	magic, altered := []byte(Scheme.FirstLine), bytes.Clone(proof)
	altered[len(altered)/2] ^= 1
	later := Must(elector.Commit(ctx, r.State, moment.Add(time.Minute), mtt.Seed{7}))
	for want, in := range map[string]io.Reader{
		"byte 0: it ends before":   bytes.NewReader(nil),
		"it is truncated":          bytes.NewReader(proof[:len(proof)-1]),
		"made for fewer prefixes":  bytes.NewReader(slices.Concat(magic, parts[0], parts[1])),
		"is due":                   bytes.NewReader(slices.Concat(magic, parts[0], parts[2])),
		"it covers the prefixes":   bytes.NewReader(slices.Concat(magic, parts[0], parts[0], parts[1], parts[2])),
		"signature does not match": bytes.NewReader(altered),
		"goes on after the end":    io.MultiReader(bytes.NewReader(proof), rand.Reader),
		"not a SPIDeR proof":       rand.Reader,
		"and the limit is":         io.MultiReader(strings.NewReader(Scheme.FirstLine+"\xff\xff\xff\xff"), rand.Reader),
		"for AS64503, not AS64501": bytes.NewReader(prove(r, consumer, route.All())),
		"for another commitment":   bytes.NewReader(prove(later, near, route.All())),
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		report, err := checker(r, near).Check(ctx, in, route.All())
		runtime.ReadMemStats(&after)
		if err == nil || !strings.Contains(err.Error(), want) || report.Total > 0 || after.TotalAlloc-before.TotalAlloc > 2*vpref.MaxPart {
			t.Errorf("got %v with %d findings, in %d bytes; want %q", err, report.Total, after.TotalAlloc-before.TotalAlloc, want)
		}
	}
}

func TestAPartOfTheLargestRoutesIsWithinTheLimit(t *testing.T) {
	// At worst every other bit is opened, and a prefix shares no path.
	const opening = mtt.MaxWidth/2*(1+mtt.SaltSize+32) + 32*(2*128+2)
	if worst := partSize*(17+2*(2+route.MaxSize)+opening) + 1024; worst > vpref.MaxPart {
		t.Errorf("a part can have %d bytes", worst)
	}
}

func TestProofsShareNoRandomBytes(t *testing.T) {
	state, seen := wide(40), map[string]int{}
	// Not even a seed that is wrongly used twice repeats a label.
	for i, seed := range []mtt.Seed{{1}, {2}, {2}} {
		r := Must(elector.Commit(ctx, state, moment.Add(time.Duration(i/2)*time.Minute), seed))
		_, body, err := keys.Open(Scheme.PartDomain, prove(r, consumer, route.All())[len(Scheme.FirstLine)+4:])
		Check(t, err)
		rest := wire.NewReader(body)
		_, _, _, _, _ = rest.Hash(), rest.Uint32(), rest.Prefix(), rest.OptionalPrefix(), rest.Bool()
		for range rest.Int(partSize) {
			_, _, _ = rest.Prefix(), route.Read(rest), route.Read(rest)
		}
		var opening []byte
		for b := rest.Bytes(1); rest.Err() == nil; b = rest.Bytes(1) {
			opening = append(opening, b...)
		}
		for ; len(opening) >= 12; opening = opening[1:] {
			if seen[string(opening[:12])]++; seen[string(opening[:12])] > 1 {
				t.Fatalf("the bytes %x repeat", opening[:12])
			}
		}
	}
	if len(seen) < 10_000 {
		t.Errorf("only %d places were compared", len(seen))
	}
}

func TestRebuild(t *testing.T) {
	r := commit(wide(100))
	for workers := range 4 {
		e := *elector
		e.Options.Workers = workers
		if again := Must(e.Rebuild(ctx, wide(100), r.Commitment, mtt.Seed{7})); !bytes.Equal(prove(again, near, route.All()), prove(r, near, route.All())) {
			t.Error("a rebuilt round gives another proof")
		}
	}
	_, otherState := elector.Rebuild(ctx, wide(98), r.Commitment, mtt.Seed{7})
	_, otherSeed := elector.Rebuild(ctx, wide(100), r.Commitment, mtt.Seed{8})
	if !errors.Is(otherState, vpref.ErrRebuild) || !errors.Is(otherSeed, vpref.ErrRebuild) {
		t.Errorf("another state gives %v, and another seed %v", otherState, otherSeed)
	}
	if _, err := elector.Commit(ctx, vpref.State{near: {Inputs: append(one(short), one(long)...)}}, moment, mtt.Seed{}); err == nil {
		t.Error("a table with a prefix twice is committed")
	}
}

// lying returns proofs from one state's claims and another's tree.
func lying(claims, tree vpref.State) *vpref.Round {
	r := commit(tree)
	r.State = claims
	return r
}

// forgetful promises have terms that watch nothing.
type forgetful struct{ vpref.Promises }

func (f forgetful) TermsOf(asn uint32) (*vpref.Terms, error) {
	terms := Must(f.Promises.TermsOf(asn))
	terms.Watch = nil
	return terms, nil
}

// withoutWatch returns the consumer's proof with only the target in it.
func withoutWatch(r *vpref.Round) []byte {
	cheat := *elector
	cheat.Promises, r.By = forgetful{elector.Promises}, &cheat
	return prove(r, consumer, route.All())
}

func TestSelfContradiction(t *testing.T) {
	r := lying(exporting(long), vpref.State{far: {Inputs: one(long)}})
	expect(t, checker(r, near), prove(r, near, route.All()), DeniedInput)
	r = commit(exporting(short))
	expect(t, checker(r, consumer), withoutWatch(r), Unwatched)
}

func TestTheNeighboursOwnRecord(t *testing.T) {
	r := commit(exporting(short))
	for asn, mismatch := range map[uint32]vpref.Kind{near: vpref.InputMismatch, consumer: vpref.ExportMismatch} {
		proof := prove(r, asn, route.All())
		for _, mine := range []route.Route{route.Null, route.Via(near, 64499), short.With(route.NewTags([]uint32{0xffffff01}, nil))} {
			c := checker(r, asn)
			c.View = vpref.View{Session: vpref.Session{Inputs: one(mine), Exports: one(mine)}}
			expect(t, c, proof, mismatch)
			during := map[netip.Prefix][]route.Route{target: {long, short}}
			c.View.OtherInputs, c.View.OtherExports = during, during
			expect(t, c, proof)
		}
	}
	state := exporting(route.Null)
	state[consumer] = vpref.Session{Down: true}
	r = commit(state)
	c := checker(r, consumer)
	expect(t, c, prove(r, consumer, route.All()))
	c.View.Down = false
	expect(t, c, prove(r, consumer, route.All()), vpref.SessionDown)
}

package offline

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/testbed/testenv"
)

func quiet(string) {}

func file(t *testing.T, parts ...[]byte) string {
	path := filepath.Join(t.TempDir(), "file")
	testenv.Check(t, os.WriteFile(path, slices.Concat(parts...), 0o600))
	return path
}

func entry(prefix string, r route.Route) route.Entry {
	return route.Entry{Prefix: netip.MustParsePrefix(prefix), Route: r}
}

func TestADumpHoldsWhatStandsAtItsEnd(t *testing.T) {
	tagged := route.Via(1, 5).With(route.NewTags([]uint32{7}, []route.Large{{1, 2, 3}}))
	sessionDown := []byte{0, 0, 0, 0, 0, 16, 0, 5, 0, 0, 0, 24, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 1, 198, 18, 0, 2, 198, 18, 0, 0, 0, 6, 0, 1}
	d := testenv.Must(readDump(t.Context(), file(t,
		sim.MRT(1, false, []route.Entry{entry("10.0.0.0/8", route.Via(1)), entry("::/0", route.Via(1)), entry("::/0", tagged), entry("10.0.0.0/8", route.Null)}),
		sim.MRT(9, false, []route.Entry{entry("::/0", route.Via(1, 5, 6)), entry("11.0.0.0/8", route.Via(1, 100))}),
		sim.MRT(2, false, []route.Entry{entry("12.0.0.0/8", route.Via(2))}), sessionDown,
		sim.MRT(3, true, []route.Entry{entry("::/0", route.Via(100, 1, 5))}),
	), quiet))
	first, rest := d.between(1, 100).inputs(1, 100)
	if got := fmt.Sprint(first, rest, d.between(2, 100), d.between(100, 3), d.between(100, 4)); got != "[{::/0 1 5 [0:7 1:2:3]}] map[::/0:[1 5 6]] [] [{::/0 100 1 5}] []" {
		t.Errorf("read %s", got)
	}
}

// A collector stands in for the elector. It gives the consumer the shortest route to
// each prefix, and then the longest.
func TestRealRoutes(t *testing.T) {
	imports := testenv.Data(t, "mrt/ris-updates.20160811.1600.gz")[0]
	received := testenv.Must(readDump(t.Context(), imports, quiet)).received()
	var producer uint32
	choices := map[netip.Prefix][]route.Route{}
	for asn, c := range received {
		if len(c) > len(received[producer]) {
			producer = asn
		}
		inputs, _ := c.inputs(asn, 64500)
		for _, e := range inputs {
			choices[e.Prefix] = append(choices[e.Prefix], e.Route)
		}
	}
	keys := t.TempDir()
	key, _, err := sign.Generate(64500).Save(keys)
	testenv.Check(t, err)
	promises := file(t, fmt.Appendf(nil, "elector = 64500\nproducers = [%d]\n[[class]]\nname = 'any'\nsplit_by_length = 50\n[[promise]]\nto = [64503]\nprefer = ['any > null']", producer))
	for _, honest := range []bool{true, false} {
		var exports []route.Entry
		breaches := 0
		for p, routes := range choices {
			slices.SortFunc(routes, func(a, b route.Route) int { return a.Length() - b.Length() })
			given := routes[0]
			if longest := routes[len(routes)-1]; !honest && longest.Length() > given.Length() {
				given, breaches = longest, breaches+1
			}
			exports = append(exports, route.Entry{Prefix: p, Route: given.With("").Prepend(64500)})
		}
		given, round := file(t, sim.MRT(64500, false, exports)), t.TempDir()
		done := testenv.Must(Commit(t.Context(), CommitOptions{key, promises, imports, map[uint32]string{64503: given}, round}, quiet))
		for _, n := range done.Neighbours {
			o := CheckOptions{Keys: []string{keys}, Terms: n.Terms, Commitment: done.Commitment, Sent: imports, Within: route.All(), Evidence: t.TempDir()}
			o.Proof = testenv.Must(Prove(t.Context(), ProveOptions{Key: key, Round: round, Neighbour: n.ASN, Within: route.All()}, io.Discard, quiet)).File
			want := 0
			if n.ASN == 64503 {
				o.Received, want = given, breaches
			}
			if c := testenv.Must(Check(t.Context(), o, quiet)); c.Total != want || c.Clean != (want == 0) || c.Prefixes < 500 || !honest && breaches < 500 {
				t.Errorf("AS%d has %d findings in %d prefixes, want %d; %s", n.ASN, c.Total, c.Prefixes, want, c.Problem)
			}
		}
	}
}

func FuzzOpenRound(f *testing.F) {
	key := sign.FromSeed(1, [32]byte{})
	e := testenv.Must(bitproof.Scheme.Parse("", []byte("elector = 1\nproducers = [2]\n[[class]]\nname = 'a'\n[[promise]]\nto = [3]\nprefer = ['a > null']"), key))
	state := vpref.State{2: {Inputs: route.Table{entry("::/0", route.Via(2))}}}
	saved := savedRound{commitment: testenv.Must(e.Commit(f.Context(), state, time.Unix(1, 0), mtt.Seed{})).Commitment, state: state}
	f.Add([]byte(testenv.Must(saved.sign(key))))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := openRound(sign.Trusted{}, data); err == nil {
			_, _ = e.Rebuild(t.Context(), s.state, s.commitment, s.seed)
		}
	})
}

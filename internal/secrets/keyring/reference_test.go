package keyring

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/tables"
)

// A kernel keeps filters as the extract program does.
type kernel struct {
	whole tables.Filter
	parts [8]tables.Filter
	// beforeSwap may refuse a filter that has been filled.
	beforeSwap func() error
}

func (k *kernel) replace(filter *tables.Filter, words int, fill func([]uint64)) (err error) {
	next := make(tables.Filter, words)
	if fill(next); k.beforeSwap != nil {
		err = k.beforeSwap()
	}
	if err == nil {
		*filter = next
	}
	return err
}

func (k *kernel) ReplaceFilter(words int, fill func([]uint64)) error {
	err := k.replace(&k.whole, words, fill)
	if err == nil {
		clear(k.parts[:])
	}
	return err
}

func (k *kernel) ReplaceFilterPart(part, words int, fill func([]uint64)) error {
	err := k.replace(&k.parts[part], words, fill)
	if !slices.ContainsFunc(k.parts[:], func(f tables.Filter) bool { return f == nil }) {
		k.whole = nil
	}
	return err
}

func (k *kernel) Has(secret uint64) bool {
	if k.whole == nil {
		return k.parts[secret>>30&7].Has(secret)
	}
	return k.whole.Has(secret)
}

// A reference is a grant, and the marks that a keyring should have for it.
type reference struct {
	protocol.Grant
	tuples   *protocol.Expander
	answered map[uint32]bool
}

func newReference(r *rand.Rand, count uint32, life time.Duration) *reference {
	g := grant(count, life)
	g.Seed, g.Generation = protocol.Key{1}, r.Uint64()
	return &reference{g, protocol.NewExpander(g), map[uint32]bool{}}
}

func (g *reference) claim(t *testing.T, k *Keyring, i uint32) {
	t.Helper()
	want(t, k, g.Grant, i, home, map[bool]Result{false: Claimed, true: Repeated}[g.answered[i]])
	g.answered[i] = true
}

func TestKeyringAgreesWithItsReference(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	k, filters := open(t, t.TempDir())
	k.index.maxWhole = tables.IndexCapacity(12_000)
	steady := newReference(r, 3000, time.Hour)
	Check(t, k.Install([]protocol.Grant{steady.Grant}, now))

	var held []*reference
	checkHeld := func() {
		for _, g := range held {
			for range 8 {
				i := r.Uint32N(g.Count)
				if g.claim(t, k, i); !filters.Has(g.tuples.Secret(i)) {
					t.Fatalf("the filter lacks secret %d of %d", i, g.Count)
				}
			}
		}
	}
	refused := errors.New("no memory")
	filters.beforeSwap = func() error {
		if checkHeld(); r.IntN(20) == 0 {
			return refused
		}
		return nil
	}
	cases := map[string]int{}
	for step, elapsed := 0, time.Duration(0); step < 200 && !t.Failed(); step++ {
		if r.IntN(4) == 0 {
			elapsed += 10 * time.Second
		}
		var gone, fresh []*reference
		held = slices.DeleteFunc(held, func(g *reference) bool {
			expired := !g.Expires.After(now.Add(elapsed))
			if expired {
				gone = append(gone, g)
			}
			return expired
		})
		var grants []protocol.Grant
		for range r.IntN(3) {
			g := newReference(r, 1+r.Uint32N(1<<r.IntN(17)), elapsed+time.Duration(1+r.IntN(2))*10*time.Second)
			fresh, grants = append(fresh, g), append(grants, g.Grant, g.Grant)
		}

		var wg sync.WaitGroup
		done := make(chan struct{})
		wg.Go(func() {
			for i := uint32(step); ; i += 7 {
				steady.claim(t, k, i%steady.Count)
				select {
				case <-done:
					return
				default:
				}
			}
		})
		before, rebuilds := k.index.shards, k.Rebuilds()
		err := k.Install(grants, now.Add(elapsed))
		close(done)
		wg.Wait()

		switch wasWhole, whole := before[0] == before[7], k.index.shards[0] == k.index.shards[7]; {
		case errors.Is(err, refused):
			cases["refused"]++
			checkHeld()
			continue
		case err != nil:
			t.Fatal(err)
		case k.Rebuilds() == rebuilds:
			cases[map[bool]string{true: "added to one", false: "added to shards"}[whole]] += len(fresh)
		case wasWhole != whole:
			cases[map[bool]string{true: "joined", false: "split"}[whole]]++
		}
		held = append(held, fresh...)
		checkHeld()
		total := int(steady.Count)
		for _, g := range held {
			total += int(g.Count)
			g.claim(t, k, g.Count-1)
		}
		for _, g := range gone {
			want(t, k, g.Grant, r.Uint32N(g.Count), home, Unknown)
		}
		if k.Len() != total {
			t.Fatalf("step %d: %d secrets, want %d", step, k.Len(), total)
		}
	}
	for _, c := range []string{"refused", "added to one", "added to shards", "joined", "split"} {
		if cases[c] < 3 {
			t.Errorf("too few cases of %q: %v", c, cases)
		}
	}
}

func TestAFullFilterInPartsKeepsItsRate(t *testing.T) {
	const first, trials = maxWhole, 2_000_000
	r := rand.New(rand.NewPCG(3, 4))
	k, filters := open(t, t.TempDir())
	for _, count := range []int{first, tables.IndexCapacity(first) - first} {
		Check(t, k.Install([]protocol.Grant{newReference(r, uint32(count), time.Hour).Grant}, now))
	}
	hits := 0.0
	for range trials {
		if filters.Has(r.Uint64()) {
			hits++
		}
	}
	if rate := hits / trials; rate < 0.0009 || rate > 0.0011 || k.Rebuilds() != 1 || filters.whole != nil {
		t.Errorf("a rate of %v after %d rebuilds, with a whole filter of %d words", rate, k.Rebuilds(), len(filters.whole))
	}
}

package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/tables"
)

// tableGrant is a day of secrets at the paper's 20 a minute.
const tableGrant = 28_800

type (
	grantIndex = tables.Index[*protocol.Expander]
	secretMap  = map[uint64]uint32
)

func grantsFor(secrets int) (grants []*protocol.Expander) {
	for ; secrets > 0; secrets -= tableGrant {
		grants = append(grants, protocol.NewExpander(protocol.Grant{Seed: protocol.NewKey(), Count: uint32(min(secrets, tableGrant))}))
	}
	return grants
}

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// A build is what making a table cost.
type build struct{ seconds, bytes samples }

func measureBuild[T any](b *build, make func() T) T {
	before, start := heap(), time.Now()
	table := make()
	b.seconds = append(b.seconds, time.Since(start).Seconds())
	b.bytes = append(b.bytes, heap()-before)
	return table
}

// buildIndex builds what a prover holds: with its headroom, and a bit a secret for those answered.
func (b *build) buildIndex(grants []*protocol.Expander, secrets int) *grantIndex {
	capacity := tables.IndexCapacity(secrets)
	filter := make(tables.Filter, tables.FilterWords(capacity, 0.001))
	index := measureBuild(b, func() *grantIndex {
		index := tables.NewIndex[*protocol.Expander](capacity, filter)
		for _, g := range grants {
			index.Add(g, new(sync.Mutex))
		}
		return index
	})
	b.bytes[len(b.bytes)-1] += float64(secrets) / 8
	return index
}

func (b *build) buildMap(grants []*protocol.Expander, secrets int) secretMap {
	return measureBuild(b, func() secretMap {
		m, buffer := make(secretMap, secrets), make([]uint64, tableGrant)
		for _, g := range grants {
			g.Secrets(0, buffer[:g.Len()])
			for _, s := range buffer[:g.Len()] {
				m[s] = uint32(len(m))
			}
		}
		return m
	})
}

// Table measures the prover's table of secrets.
func Table(ctx context.Context, o Options) ([]Result, error) {
	n := o.Secrets
	grants, fewer := grantsFor(n), grantsFor(n/10)
	var ours, theirs, tenth build
	var index *grantIndex
	var plain secretMap
	rounds := 1
	if n <= 20_000_000 {
		rounds = pick(o, 5, 2)
	}
	for round := range rounds {
		o.say("building tables of %d secrets, round %d of %d", n, round+1, rounds)
		index, plain = nil, nil //nolint:ineffassign,wastedassign // frees them before the next are measured
		tenth.buildIndex(fewer, n/10)
		index, plain = ours.buildIndex(grants, n), theirs.buildMap(grants, n)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}

	each := func(s samples) samples { return s.combine(s, func(v, _ float64) float64 { return v / float64(n) }) }
	name := fmt.Sprintf("%d secrets", n)
	memory := compare("memory, "+name, "bytes a secret", each(ours.bytes), "Go map", each(theirs.bytes))
	results := []Result{memory.atMost(10 / memory.Baseline)}
	lookups, err := measureLookups(o, grants, index, plain)
	filter := samples{8 * float64(tables.FilterWords(tables.IndexCapacity(n), 0.001))}
	return append(append(results, lookups...),
		compare("build, "+name, "s", ours.seconds, "Go map", theirs.seconds),
		compare("the kernel's filter", "bytes a secret", each(filter), "the table", each(ours.bytes)),
		compare("memory at ten times the secrets", "MB", megabytes(ours.bytes), "a tenth of them", megabytes(tenth.bytes)).atMost(10.1),
		compare("build at ten times the secrets", "s", ours.seconds, "a tenth of them", tenth.seconds).atMost(10),
	), err
}

func megabytes(s samples) samples { return s.combine(s, func(v, _ float64) float64 { return v / 1e6 }) }

func measureLookups(o Options, grants []*protocol.Expander, index *grantIndex, plain secretMap) (results []Result, err error) {
	present, absent := make([]uint64, 1<<20), make([]uint64, 1<<20)
	for _, c := range []struct {
		name string
		keys []uint64
		want int
	}{{"a secret", present, len(present)}, {"a false positive", absent, 0}} {
		o.say("looking up %s", c.name)
		var exact, single, screened, theirs samples
		for range pick(o, 9, 3) {
			for i := range present {
				g := grants[rand.IntN(len(grants))]
				present[i], absent[i] = g.Secret(rand.Uint32N(g.Len())), rand.Uint64()
			}
			measure := func(into *samples, count func() int) {
				start := time.Now()
				// Either table may truly hold one of a million random numbers.
				if found := count(); found < c.want || found > c.want+1 {
					err = errors.Join(err, fmt.Errorf("found %d of %d keys, want %d", found, len(c.keys), c.want))
				}
				*into = append(*into, float64(time.Since(start))/float64(len(c.keys)))
			}
			measure(&exact, func() int { return countAll(index.Exact().LookupAll, c.keys) })
			measure(&theirs, func() int { return countInMap(plain, c.keys) })
			measure(&screened, func() int { return countAll(index.LookupAll, c.keys) })
			measure(&single, func() int { return countEach(index.Exact(), c.keys) })
		}
		results = append(results,
			compare("look up "+c.name, "ns", exact, "Go map", theirs).atMost(1),
			compare("look up "+c.name+", not batched", "ns", single, "Go map", theirs),
			compare("look up "+c.name+", behind the Bloom filter", "ns", screened, "Go map", theirs))
	}
	return results, err
}

func countAll(lookupAll func([]uint64, func(int, *protocol.Expander, uint32)), keys []uint64) (found int) {
	lookupAll(keys, func(int, *protocol.Expander, uint32) { found++ })
	return found
}

func countEach(table *tables.Secrets[*protocol.Expander], keys []uint64) (found int) {
	for _, key := range keys {
		if _, _, ok := table.Lookup(key); ok {
			found++
		}
	}
	return found
}

func countInMap(m secretMap, keys []uint64) (found int) {
	for _, key := range keys {
		if _, ok := m[key]; ok {
			found++
		}
	}
	return found
}

//go:build linux

package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/secrets/keyring"
	"github.com/routeproof/routeproof/internal/testbed/footprint"
	"github.com/routeproof/routeproof/tables"
)

// tableGrant is a day of secrets at the paper's 20 a minute.
const tableGrant = 28_800

// bytesPerSecret is the target for all that a prover holds, at rest and at its peaks.
const bytesPerSecret = 10

type (
	secretTable = tables.Secrets[*protocol.Expander]
	secretMap   = map[uint64]uint32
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

// buildTable builds the exact table alone, with a prover's headroom.
func (b *build) buildTable(grants []*protocol.Expander, secrets int) *secretTable {
	return measureBuild(b, func() *secretTable {
		table, buffer := tables.NewSecrets[*protocol.Expander](tables.IndexCapacity(secrets)), make([]uint64, tableGrant)
		for _, g := range grants {
			g.Secrets(0, buffer[:g.Len()])
			table.Add(g, 0, buffer[:g.Len()])
		}
		return table
	})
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

// measureKeyring uses the kernel's own filters if it may.
func measureKeyring(ctx context.Context, o Options) (footprint.Footprint, error) {
	o.say("growing a keyring to %d secrets, and expiring one", o.Secrets)
	var filters interface {
		keyring.Filters
		io.Closer
	}
	filters, err := bpf.LoadExtractor(bpf.ExtractOptions{})
	if err != nil {
		o.say("ordinary memory stands in for the kernel's filter (%v)", err)
		filters = new(footprint.Filters)
	}
	defer filters.Close()
	return footprint.Measure(ctx, filters, o.Secrets, tableGrant)
}

// Table measures the memory of the prover's keyring, and the speed of its table of secrets.
func Table(ctx context.Context, o Options) ([]Result, error) {
	n := o.Secrets
	inAll, err := measureKeyring(ctx, o)
	if err != nil {
		return nil, err
	}
	grants, fewer := grantsFor(n), grantsFor(n/10)
	var ours, theirs, tenth build
	var table *secretTable
	var plain secretMap
	rounds := 1
	if n <= 20_000_000 {
		rounds = pick(o, 5, 2)
	}
	for round := range rounds {
		o.say("building tables of %d secrets, round %d of %d", n, round+1, rounds)
		table, plain = nil, nil //nolint:ineffassign,wastedassign // frees them before the next are measured
		tenth.buildTable(fewer, n/10)
		table, plain = ours.buildTable(grants, n), theirs.buildMap(grants, n)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}

	each := func(s samples) samples { return s.combine(s, func(v, _ float64) float64 { return v / float64(n) }) }
	name := fmt.Sprintf("%d secrets", n)
	memory := func(when string, bytes float64) Result {
		r := compare("memory"+when+", "+name, "bytes a secret", samples{bytes}, "Go map", each(theirs.bytes))
		return r.atMost(bytesPerSecret / r.Baseline)
	}
	results := []Result{
		memory("", inAll.Rest), memory(" at the peak of growth", inAll.Growth), memory(" at the peak of expiry", inAll.Expiry),
		compare("of that, the exact table", "bytes a secret", each(ours.bytes), "Go map", each(theirs.bytes)),
	}
	lookups, err := measureLookups(o, grants, table, plain)
	return append(append(results, lookups...),
		compare("build, "+name, "s", ours.seconds, "Go map", theirs.seconds),
		compare("rebuild a prover's table and filter", "s", inAll.Rebuilds, "Go map", theirs.seconds),
		compare("memory at ten times the secrets", "MB", megabytes(ours.bytes), "a tenth of them", megabytes(tenth.bytes)).atMost(10.1),
		compare("build at ten times the secrets", "s", ours.seconds, "a tenth of them", tenth.seconds).atMost(10),
	), err
}

func megabytes(s samples) samples { return s.combine(s, func(v, _ float64) float64 { return v / 1e6 }) }

func measureLookups(o Options, grants []*protocol.Expander, table *secretTable, plain secretMap) (results []Result, err error) {
	present, absent := make([]uint64, 1<<20), make([]uint64, 1<<20)
	for _, c := range []struct {
		name string
		keys []uint64
		want int
	}{{"a secret", present, len(present)}, {"a false positive", absent, 0}} {
		o.say("looking up %s", c.name)
		var exact, single, theirs samples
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
			measure(&exact, func() int { return countAll(table.LookupAll, c.keys) })
			measure(&theirs, func() int { return countInMap(plain, c.keys) })
			measure(&single, func() int { return countEach(table, c.keys) })
		}
		results = append(results,
			compare("look up "+c.name, "ns", exact, "Go map", theirs).atMost(1),
			compare("look up "+c.name+", not batched", "ns", single, "Go map", theirs))
	}
	return results, err
}

func countAll(lookupAll func([]uint64, func(int, *protocol.Expander, uint32)), keys []uint64) (found int) {
	lookupAll(keys, func(int, *protocol.Expander, uint32) { found++ })
	return found
}

func countEach(table *secretTable, keys []uint64) (found int) {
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

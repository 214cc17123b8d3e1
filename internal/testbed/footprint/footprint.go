// Package footprint measures the memory of a prover's real keyring, as the
// operating system counts it. Nothing else may run in the process meanwhile.
package footprint

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"sort"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/secrets/keyring"
	"github.com/routeproof/routeproof/tables"
)

// A Footprint is in bytes for each secret. It counts the table, the filter, the
// marks of answered secrets, the grants and all headroom.
type Footprint struct {
	// Rest is taken just after a rebuild, when the headroom is largest.
	Rest float64
	// Growth and Expiry are the peaks while a full table grows, and while a single
	// secret expires, which leaves the most to rebuild. Only Linux reports them.
	Growth, Expiry float64
	// Rebuilds has the seconds that each of those two took.
	Rebuilds []float64
}

var home = netip.MustParsePrefix("192.0.2.1/32")

func grants(secrets, each int, expires time.Time) (all []protocol.Grant) {
	for ; secrets > 0; secrets -= each {
		all = append(all, protocol.Grant{ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: uint32(min(secrets, each)), ReturnPrefix: home, Expires: expires})
	}
	return all
}

// Measure takes a keyring to the given number of secrets, in grants of perGrant,
// at the default rate of false positives. That number must be over 20,000.
func Measure(ctx context.Context, filters keyring.Filters, secrets, perGrant int) (f Footprint, err error) {
	dir, err := os.MkdirTemp("", "routeproof-keyring")
	if err != nil {
		return f, err
	}
	defer os.RemoveAll(dir)
	start := time.Now()
	tooFew := sort.Search(secrets, func(n int) bool { return tables.IndexCapacity(n) >= secrets }) - 1
	first, more := grants(tooFew, perGrant, start.Add(time.Hour)), grants(secrets-tooFew-1, perGrant, start.Add(time.Hour))
	kept, brief := slices.Concat(first, more), grants(1, 1, start.Add(time.Minute))

	defer debug.SetGCPercent(debug.SetGCPercent(daemonGCPercent()))
	before, err := settle()
	if err != nil {
		return f, err
	}
	each := func(bytes int) float64 { return float64(max(0, bytes-before)) / float64(secrets) }
	k := keyring.New(keyring.Options{Dir: dir, MaxSecrets: secrets, FalsePositive: 0.001, Filters: filters})
	defer k.Close()
	if err := errors.Join(k.Install(first, start), probe(k, first)); err != nil {
		return f, err
	}
	for _, step := range []struct {
		peak   *float64
		grants []protocol.Grant
		now    time.Time
	}{{&f.Growth, slices.Concat(more, brief), start}, {&f.Expiry, nil, start.Add(time.Minute)}} {
		if err := errors.Join(ctx.Err(), resetPeak()); err != nil {
			return f, err
		}
		began, rebuilds := time.Now(), k.Rebuilds()
		if err := k.Install(step.grants, step.now); err != nil {
			return f, err
		}
		f.Rebuilds = append(f.Rebuilds, time.Since(began).Seconds())
		if k.Rebuilds() == rebuilds {
			return f, errors.New("the keyring was not rebuilt, so its peak is unknown")
		}
		_, peak, err := resident()
		if err := errors.Join(err, probe(k, kept)); err != nil {
			return f, err
		}
		*step.peak = each(peak)
	}
	after, err := settle()
	f.Rest = each(after)
	runtime.KeepAlive([][]protocol.Grant{first, more, kept}) // they are part of before
	return f, err
}

// daemonGCPercent lets garbage gather as beside a daemon's small heap, whatever the caller's holds.
func daemonGCPercent() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return max(1, min(100, int(100*(4<<20)/stats.HeapAlloc)))
}

// settle returns the resident bytes, without garbage.
func settle() (int, error) {
	debug.FreeOSMemory()
	now, _, err := resident()
	return now, err
}

// probe checks that the grants are held, and brings every page of their marks into memory.
func probe(k *keyring.Keyring, grants []protocol.Grant) error {
	var claim [1]keyring.Claim
	for _, g := range grants {
		tuples := protocol.NewExpander(g)
		for i := uint32(0); i < g.Count; i += 1 << 12 {
			k.Claim([]protocol.Tag{tuples.Tuple(i).Tag(home.Addr())}, claim[:])
			if r := claim[0].Result; r != keyring.Claimed && r != keyring.Repeated {
				return fmt.Errorf("the keyring lacks secret %d of a grant", i)
			}
		}
	}
	return nil
}

package keyring

import (
	"iter"
	"runtime"
	"slices"
	"sync"

	"github.com/routeproof/routeproof/internal/secrets/cuckoo"
	"github.com/routeproof/routeproof/tables"
)

const (
	// maxWhole is the largest capacity that is kept in one shard. The kernel reads a
	// whole filter a little faster, and a second copy of so few secrets is 4 MB.
	maxWhole = 1 << 19

	// chunkSize is how many secrets go in under one hold of the lock.
	chunkSize = 2048
)

// Filters is the kernel's side of a keyring, as bpf.Extractor provides it.
type Filters interface {
	ReplaceFilter(words int, fill func([]uint64)) error
	ReplaceFilterPart(part, words int, fill func([]uint64)) error
}

// An index finds the entry of a secret. It is rebuilt a shard at a time, so that
// it never needs more than an eighth of its memory to spare.
//
// One goroutine changes it, under mu. Others must hold mu to read it.
type index struct {
	filters       Filters
	falsePositive float64
	maxWhole      int
	// serials are those of every shard. They are nil until a rebuild has reached the last one.
	serials *cuckoo.Serials[*entry]
	// expanded takes many chunks at once, as each expansion leaves some garbage.
	expanded [16 * chunkSize]uint64

	mu     sync.Mutex
	shards [parts]*shard         // by part; nil where there never was a secret
	empty  *cuckoo.Table[*entry] // stands in for those
}

func newIndex(filters Filters, falsePositive float64) *index {
	return &index{filters: filters, falsePositive: falsePositive, maxWhole: maxWhole, empty: cuckoo.New[*entry](nil, make([]cuckoo.Bucket, 1))}
}

// chunks yields the secrets of an entry, and the index at which each chunk starts.
func (x *index) chunks(e *entry) iter.Seq2[uint32, []uint64] {
	return func(yield func(uint32, []uint64) bool) {
		for first := uint32(0); first < e.Len(); {
			expanded := x.expanded[:min(int(e.Len()-first), len(x.expanded))]
			e.Secrets(first, expanded)
			for chunk := range slices.Chunk(expanded, chunkSize) {
				if !yield(first, chunk) {
					return
				}
				first += uint32(len(chunk))
			}
		}
	}
}

// fits reports whether add can bring the index to total secrets.
func (x *index) fits(total int) bool { return x.serials != nil && total <= x.serials.Cap() }

// add inserts an entry that fits. Look-ups go on meanwhile.
func (x *index) add(e *entry) {
	for first, chunk := range x.chunks(e) {
		x.mu.Lock()
		serial := x.serials.Append(e, first, uint32(len(chunk)))
		for _, s := range x.shards[:x.shardsFor(x.serials.Cap())] {
			s.add(chunk, serial)
		}
		x.mu.Unlock()
	}
}

func (x *index) shardsFor(capacity int) int {
	if capacity <= x.maxWhole {
		return 1
	}
	return parts
}

// rebuild makes the index hold just these entries, which have total secrets. An
// entry that it held before is found throughout, and also after a failure.
func (x *index) rebuild(entries []*entry, total int) error {
	x.serials = nil
	serials := cuckoo.NewSerials[*entry](tables.IndexCapacity(total))
	starts := make([]uint32, len(entries))
	for i, e := range entries {
		starts[i] = serials.Append(e, 0, e.Len())
	}
	n := x.shardsFor(serials.Cap())
	words := tables.FilterWords(serials.Cap()/n, x.falsePositive)
	for part := range n {
		next, err := newShard(serials, part, n)
		if err != nil {
			return err
		}
		fill := func(filter []uint64) {
			next.filter = filter
			for i, e := range entries {
				for first, chunk := range x.chunks(e) {
					next.add(chunk, starts[i]+first)
				}
			}
		}
		if n == 1 {
			err = x.filters.ReplaceFilter(words, fill)
		} else {
			err = x.filters.ReplaceFilterPart(part, words, fill)
		}
		if err != nil {
			next.free()
			return err
		}
		for ; part < parts; part += n {
			x.swap(part, next)
		}
		runtime.GC() // or the garbage of all passes would add to the peak
	}
	x.serials = serials
	return nil
}

// swap gives a part to a shard, or to none, and frees a shard that has lost its last part.
func (x *index) swap(part int, next *shard) {
	x.mu.Lock()
	previous := x.shards[part]
	x.shards[part] = next
	x.mu.Unlock()
	if previous != nil && !slices.Contains(x.shards[:], previous) {
		previous.free()
	}
}

// lookupAll passes on the secrets that it finds, with their place in secrets. It holds mu meanwhile.
func (x *index) lookupAll(secrets []uint64, found func(place int, e *entry, index uint32)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	cuckoo.LookupAll(secrets, func(secret uint64) *cuckoo.Table[*entry] {
		if s := x.shards[partOf(secret)]; s != nil {
			return s.Table
		}
		return x.empty
	}, found)
}

func (x *index) close() {
	x.serials = nil
	for part := range parts {
		x.swap(part, nil)
	}
}

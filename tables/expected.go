package tables

import (
	"encoding/binary"

	cuckoo "github.com/seiflotfy/cuckoofilter"
)

// Expected maps the handles of the replies that a verifier waits for to their
// probes' serial numbers. A cuckoo filter turns most forgeries away before the
// exact table, which alone decides.
type Expected struct {
	exact      map[uint64]uint64
	filter     *cuckoo.Filter
	filterSize uint
	key        [8]byte // a field, because the filter makes its argument escape
}

// NewExpected returns an empty table, which grows as needed.
func NewExpected() *Expected {
	e := &Expected{exact: map[uint64]uint64{}}
	e.rebuild(1024)
	return e
}

func (e *Expected) bytes(handle uint64) []byte {
	binary.LittleEndian.PutUint64(e.key[:], handle)
	return e.key[:]
}

// rebuild makes a filter of at least size slots that holds every handle.
func (e *Expected) rebuild(size uint) {
	e.filter, e.filterSize = cuckoo.NewFilter(size), size
	for handle := range e.exact {
		if !e.filter.Insert(e.bytes(handle)) {
			e.rebuild(2 * size)
			return
		}
	}
}

// Add expects a reply with handle. It reports false, and changes nothing, if
// one is expected already.
func (e *Expected) Add(handle, probe uint64) bool {
	if _, dup := e.exact[handle]; dup {
		return false
	}
	e.exact[handle] = probe
	// A failed insertion has evicted some other handle, so it needs a rebuild too.
	if uint(len(e.exact)) > e.filterSize/2 || !e.filter.Insert(e.bytes(handle)) {
		e.rebuild(2 * e.filterSize)
	}
	return true
}

// Find returns the probe that waits for handle.
func (e *Expected) Find(handle uint64) (probe uint64, ok bool) {
	if !e.filter.Lookup(e.bytes(handle)) {
		return 0, false
	}
	probe, ok = e.exact[handle]
	return probe, ok
}

// Remove stops expecting handle.
func (e *Expected) Remove(handle uint64) {
	if _, ok := e.exact[handle]; ok {
		delete(e.exact, handle)
		e.filter.Delete(e.bytes(handle))
	}
}

// Len is the number of handles expected.
func (e *Expected) Len() int { return len(e.exact) }

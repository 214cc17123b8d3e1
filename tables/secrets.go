package tables

import (
	"math"

	"github.com/routeproof/routeproof/internal/secrets/cuckoo"
)

// MaxSecrets is the largest capacity of a Secrets table.
const MaxSecrets = math.MaxInt32

// A Source can recompute each of its secrets, as a grant can from its seed.
type Source interface {
	comparable
	Secret(i uint32) uint64
}

// Secrets is a 4-way cuckoo table from a secret to its source and index.
//
// A slot holds only a byte of its secret. A match is confirmed by recomputing the
// secret, so look-ups are exact in 4.3 bytes a secret. There is no removal:
// secrets expire a generation at a time, by building a new table.
type Secrets[S Source] struct {
	serials *cuckoo.Serials[S]
	table   *cuckoo.Table[S]
}

// NewSecrets returns an empty table for at most capacity secrets.
func NewSecrets[S Source](capacity int) *Secrets[S] {
	capacity = min(capacity, MaxSecrets)
	serials := cuckoo.NewSerials[S](capacity)
	return &Secrets[S]{serials, cuckoo.New(serials, makeLarge[cuckoo.Bucket](cuckoo.Buckets(capacity)))}
}

// Len is the number of secrets held.
func (t *Secrets[S]) Len() int { return t.serials.Len() }

// Cap is the number of secrets that fit.
func (t *Secrets[S]) Cap() int { return t.serials.Cap() }

// Add inserts secrets, which must be those of source from index first on. It
// adds nothing and reports false if they do not fit.
func (t *Secrets[S]) Add(source S, first uint32, secrets []uint64) bool {
	if len(secrets) > t.Cap()-t.Len() {
		return false
	}
	serial := t.serials.Append(source, first, uint32(len(secrets)))
	t.table.Add(secrets, func(place int) uint32 { return serial + uint32(place) })
	return true
}

// Lookup returns where secret came from, or false if the table does not hold it.
func (t *Secrets[S]) Lookup(secret uint64) (source S, index uint32, ok bool) {
	return t.table.Lookup(secret)
}

// LookupAll is Lookup for many secrets, at well under half the cost of each. It
// passes on those that it finds, with their place in secrets.
func (t *Secrets[S]) LookupAll(secrets []uint64, found func(place int, source S, index uint32)) {
	cuckoo.LookupAll(secrets, func(uint64) *cuckoo.Table[S] { return t.table }, found)
}

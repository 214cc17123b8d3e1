package tables

import "sync"

// indexChunk is how many secrets go in under one hold of the caller's lock.
const indexChunk = 2048

// A Batch is a Source that can also list its secrets.
type Batch interface {
	Source
	Len() uint32
	// Secrets may run at the same time as Secret.
	Secrets(first uint32, out []uint64)
}

// An Index keeps the same secrets in the kernel's Filter and in the exact Secrets.
type Index[B Batch] struct {
	filter  Filter
	secrets *Secrets[B]
}

// IndexCapacity is the capacity to choose for n secrets. Its headroom keeps
// rebuilding rare, and a large index under 10 bytes a secret.
func IndexCapacity(n int) int { return n + max(n/16, 1<<14) }

// NewIndex returns an empty index. The filter must be empty, and sized for capacity.
func NewIndex[B Batch](capacity int, filter Filter) *Index[B] {
	return &Index[B]{filter: filter, secrets: NewSecrets[B](capacity)}
}

// Len is the number of secrets held.
func (x *Index[B]) Len() int { return x.secrets.Len() }

// Cap is the number of secrets that fit.
func (x *Index[B]) Cap() int { return x.secrets.Cap() }

// Add inserts all secrets of a batch, or reports false if they do not fit. It
// holds lock in short turns, so that look-ups under that lock go on meanwhile.
func (x *Index[B]) Add(batch B, lock sync.Locker) bool {
	if int(batch.Len()) > x.Cap()-x.Len() {
		return false
	}
	buffer := make([]uint64, min(batch.Len(), indexChunk))
	for first := uint32(0); first < batch.Len(); first += indexChunk {
		chunk := buffer[:min(batch.Len()-first, indexChunk)]
		batch.Secrets(first, chunk)
		lock.Lock()
		x.secrets.Add(batch, first, chunk)
		lock.Unlock()
		for _, secret := range chunk {
			x.filter.Add(secret)
		}
	}
	return true
}

// Lookup is that of Secrets, for a secret that has passed the kernel's filter.
func (x *Index[B]) Lookup(secret uint64) (batch B, index uint32, ok bool) {
	return x.secrets.Lookup(secret)
}

// LookupAll is that of Secrets, for secrets that have passed the kernel's filter.
func (x *Index[B]) LookupAll(secrets []uint64, found func(place int, batch B, index uint32)) {
	x.secrets.LookupAll(secrets, found)
}

// Exact returns the table behind the filter.
func (x *Index[B]) Exact() *Secrets[B] { return x.secrets }

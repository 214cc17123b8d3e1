package tables

import (
	"math"
	"math/bits"
)

const (
	ways = 4

	// maxLoad is the share of slots that a table at its capacity fills.
	// Insertion fails near 0.977 with two buckets of four.
	maxLoad = 0.94

	// maxKicks bounds one insertion. What is still homeless goes to the stash.
	maxKicks = 500

	// MaxSecrets is the largest capacity of a Secrets table.
	MaxSecrets = math.MaxInt32
)

// A Source can recompute each of its secrets, as a grant can from its seed.
type Source interface {
	comparable
	Secret(i uint32) uint64
}

// A slot is 32 bits of a secret, above the secret's serial number. Zero is empty.
type slot uint64

func (s slot) fingerprint() uint32 { return uint32(s >> 32) }

// A run maps consecutive serial numbers to consecutive secrets of one source.
type run[S Source] struct {
	serial, first uint32
	source        S
}

// Secrets is a 4-way cuckoo table from a secret to its source and index.
//
// A slot holds only half of its secret. A match is confirmed by recomputing the
// secret, so look-ups are exact in 8.5 bytes a secret. There is no removal:
// secrets expire a generation at a time, by building a new table.
type Secrets[S Source] struct {
	buckets         [][ways]slot
	stash           []slot
	runs            []run[S]
	count, capacity int
	walk            uint64 // picks whom to evict
}

// NewSecrets returns an empty table for at most capacity secrets.
func NewSecrets[S Source](capacity int) *Secrets[S] {
	capacity = min(capacity, MaxSecrets)
	n := int(float64(capacity)/(ways*maxLoad)) + 1
	return &Secrets[S]{buckets: make([][ways]slot, n), capacity: capacity}
}

// Len is the number of secrets held.
func (t *Secrets[S]) Len() int { return t.count }

// Cap is the number of secrets that fit.
func (t *Secrets[S]) Cap() int { return t.capacity }

// home returns a secret's first bucket and its fingerprint, which is never zero.
func (t *Secrets[S]) home(secret uint64) (bucket uint64, fingerprint uint32) {
	return (secret >> 32) * uint64(len(t.buckets)) >> 32, max(uint32(secret), 1)
}

// other maps each of a fingerprint's two buckets to the other one.
func (t *Secrets[S]) other(bucket uint64, fingerprint uint32) uint64 {
	n := uint64(len(t.buckets))
	diff, borrow := bits.Sub64(uint64(fingerprint)*n>>32, bucket, 0)
	return diff + n&-borrow
}

// Add inserts secrets, which must be those of source from index first on. It
// adds nothing and reports false if they do not fit.
func (t *Secrets[S]) Add(source S, first uint32, secrets []uint64) bool {
	if len(secrets) > t.capacity-t.count {
		return false
	}
	serial := uint32(t.count)
	if !t.continuesLastRun(source, first) {
		t.runs = append(t.runs, run[S]{serial: serial, first: first, source: source})
	}
	for i, secret := range secrets {
		bucket, fingerprint := t.home(secret)
		t.insert(bucket, slot(fingerprint)<<32|slot(serial+uint32(i)))
	}
	t.count += len(secrets)
	return true
}

func (t *Secrets[S]) continuesLastRun(source S, first uint32) bool {
	if len(t.runs) == 0 {
		return false
	}
	last := t.runs[len(t.runs)-1]
	return last.source == source && last.first+uint32(t.count)-last.serial == first
}

func (t *Secrets[S]) insert(bucket uint64, s slot) {
	if t.place(bucket, s) {
		return
	}
	for range maxKicks {
		bucket = t.other(bucket, s.fingerprint())
		if t.place(bucket, s) {
			return
		}
		t.walk = t.walk*6364136223846793005 + 1442695040888963407
		victim := &t.buckets[bucket][t.walk>>62]
		s, *victim = *victim, s
	}
	t.stash = append(t.stash, s)
}

func (t *Secrets[S]) place(bucket uint64, s slot) bool {
	b := &t.buckets[bucket]
	for i := range b {
		if b[i] == 0 {
			b[i] = s
			return true
		}
	}
	return false
}

// Lookup returns where secret came from, or false if the table does not hold it.
func (t *Secrets[S]) Lookup(secret uint64) (source S, index uint32, ok bool) {
	bucket, fingerprint := t.home(secret)
	for _, slots := range [...][]slot{t.buckets[bucket][:], t.buckets[t.other(bucket, fingerprint)][:], t.stash} {
		for _, s := range slots {
			if s.fingerprint() != fingerprint {
				continue
			}
			if from, i := t.origin(uint32(s)); from.Secret(i) == secret {
				return from, i, true
			}
		}
	}
	return source, 0, false
}

// origin finds the last run that starts at or before serial.
func (t *Secrets[S]) origin(serial uint32) (S, uint32) {
	low, n := 0, len(t.runs)
	for n > 1 {
		half := n / 2
		_, before := bits.Sub32(serial, t.runs[low+half].serial, 0)
		low += half & int(int32(before-1))
		n -= half
	}
	r := &t.runs[low]
	return r.source, r.first + serial - r.serial
}

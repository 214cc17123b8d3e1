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

	// warmBatch is how many insertions or look-ups wait for memory together.
	warmBatch = 32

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

// wide is the fingerprint in 64 bits, so that subtracting one tells zero from the rest.
func (s slot) wide() uint64 { return uint64(s >> 32) }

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
	warmth          slot   // keeps warm's loads from being optimized away
}

// NewSecrets returns an empty table for at most capacity secrets.
func NewSecrets[S Source](capacity int) *Secrets[S] {
	capacity = min(capacity, MaxSecrets)
	n := int(float64(capacity)/(ways*maxLoad)) + 1
	return &Secrets[S]{buckets: makeLarge[[ways]slot](n), capacity: capacity}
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
		if i%warmBatch == 0 {
			t.warm(secrets[i:min(i+warmBatch, len(secrets))])
		}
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

// free counts a bucket's empty slots, which are always its last.
func (t *Secrets[S]) free(bucket uint64) (n int) {
	for _, s := range &t.buckets[bucket] {
		n += int((s.wide() - 1) >> 63)
	}
	return n
}

// insert prefers the emptier bucket, which keeps evictions rare.
func (t *Secrets[S]) insert(bucket uint64, s slot) {
	if second := t.other(bucket, s.fingerprint()); t.free(second) > t.free(bucket) {
		bucket = second
	}
	for range maxKicks {
		if n := t.free(bucket); n > 0 {
			t.buckets[bucket][ways-n] = s
			return
		}
		// Evict whoever has most room elsewhere, or else anyone. The four loads overlap.
		t.walk = t.walk*6364136223846793005 + 1442695040888963407
		b, best := &t.buckets[bucket], int(t.walk>>62)
		for i, occupant := range b {
			room := t.free(t.other(bucket, occupant.fingerprint()))
			best = max(best, room*ways+i*min(room, 1))
		}
		s, b[best%ways] = b[best%ways], s
		bucket = t.other(bucket, s.fingerprint())
	}
	t.stash = append(t.stash, s)
}

// warm brings the buckets of secrets into the cache. Their misses overlap, which
// those of one Lookup after another cannot.
func (t *Secrets[S]) warm(secrets []uint64) {
	var sum slot
	for _, secret := range secrets {
		bucket, fingerprint := t.home(secret)
		sum += t.buckets[bucket][0] + t.buckets[t.other(bucket, fingerprint)][0]
	}
	t.warmth = sum
}

// Lookup returns where secret came from, or false if the table does not hold it.
func (t *Secrets[S]) Lookup(secret uint64) (source S, index uint32, ok bool) {
	bucket, fingerprint := t.home(secret)
	both := [2]*[ways]slot{&t.buckets[bucket], &t.buckets[t.other(bucket, fingerprint)]}
	// Matching takes no branch, so that neither bucket's load waits for the other's.
	for matches := match(both[0], fingerprint) | match(both[1], fingerprint)<<ways; matches != 0; matches &= matches - 1 {
		way := bits.TrailingZeros64(matches)
		if from, i := t.origin(uint32(both[way/ways%2][way%ways])); from.Secret(i) == secret {
			return from, i, true
		}
	}
	for _, s := range t.stash {
		if from, i := t.origin(uint32(s)); s.fingerprint() == fingerprint && from.Secret(i) == secret {
			return from, i, true
		}
	}
	return source, 0, false
}

// LookupAll is Lookup for many secrets, at well under half the cost of each. It
// passes on those that it finds, with their place in secrets.
func (t *Secrets[S]) LookupAll(secrets []uint64, found func(place int, source S, index uint32)) {
	for i, secret := range secrets {
		if i%warmBatch == 0 {
			t.warm(secrets[i:min(i+warmBatch, len(secrets))])
		}
		if source, index, ok := t.Lookup(secret); ok {
			found(i, source, index)
		}
	}
}

// match has bit i set if slot i holds fingerprint.
func match(b *[ways]slot, fingerprint uint32) uint64 {
	f := uint64(fingerprint)
	return (b[0].wide()^f-1)>>63 | (b[1].wide()^f-1)>>63<<1 | (b[2].wide()^f-1)>>63<<2 | (b[3].wide()^f-1)>>63<<3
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

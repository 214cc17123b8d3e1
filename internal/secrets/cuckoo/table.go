// Package cuckoo finds the source of a secret, exactly, in 4.3 bytes a secret.
// Secrets are PRF output, so they are not hashed again. No type here is safe for
// concurrent use.
package cuckoo

import (
	"math"
	"math/bits"
)

const (
	ways = 4

	// maxLoad is the share of slots that a table at its capacity fills.
	// Insertion fails near 0.97 with two buckets of four.
	maxLoad = 0.94

	// maxKicks bounds one insertion. What is still homeless goes to the stash.
	maxKicks = 500

	blockBits = 24

	// warmBatch is how many insertions or look-ups wait for memory together.
	warmBatch = 32
)

// A slot is a fingerprint of 8 bits, above the number of its secret's block. Zero is empty.
type slot uint32

func (s slot) fingerprint() uint32 { return uint32(s >> blockBits) }
func (s slot) block() uint32       { return uint32(s) % (1 << blockBits) }

// A Bucket is the unit of a Table's memory.
type Bucket [ways]slot

// Buckets is how many a table needs for n secrets, also if n is only their expected number.
func Buckets(n int) int { return int((float64(n)+4*math.Sqrt(float64(n)))/(ways*maxLoad)) + 1 }

// free counts the empty slots, which are always the last.
func (b *Bucket) free() int {
	return int((uint64(b[0])-1)>>63 + (uint64(b[1])-1)>>63 + (uint64(b[2])-1)>>63 + (uint64(b[3])-1)>>63)
}

// match has bit i set if slot i holds fingerprint.
func (b *Bucket) match(fingerprint uint32) uint32 {
	return (b[0].fingerprint()^fingerprint-1)>>31 | (b[1].fingerprint()^fingerprint-1)>>31<<1 |
		(b[2].fingerprint()^fingerprint-1)>>31<<2 | (b[3].fingerprint()^fingerprint-1)>>31<<3
}

// A Table is a 4-way cuckoo table from a secret to its source and index.
//
// It does not store its secrets, but confirms a match by recomputing. There is
// no removal: secrets expire a generation at a time, by building a new table.
type Table[S Source] struct {
	serials *Serials[S]
	buckets []Bucket
	stash   []slot
	walk    uint64 // picks whom to evict
	warmth  slot   // keeps the loads that warm the cache from being optimized away
}

// New returns an empty table in the given memory, which must be zero.
func New[S Source](serials *Serials[S], buckets []Bucket) *Table[S] {
	return &Table[S]{serials: serials, buckets: buckets}
}

// home returns a secret's first bucket and its fingerprint, which is never zero.
func (t *Table[S]) home(secret uint64) (bucket uint64, fingerprint uint32) {
	return (secret >> 32) * uint64(len(t.buckets)) >> 32, max(uint32(uint8(secret)), 1)
}

// other maps each of a fingerprint's two buckets to the other one. The cube keeps
// the 255 offsets from being evenly spaced, which would send evictions in circles.
func (t *Table[S]) other(bucket uint64, fingerprint uint32) uint64 {
	n := uint64(len(t.buckets))
	diff, borrow := bits.Sub64(uint64(fingerprint*fingerprint*fingerprint*0x9e3779b1)*n>>32, bucket, 0)
	return diff + n&-borrow
}

// Add inserts secrets, each with its serial number.
func (t *Table[S]) Add(secrets []uint64, serial func(place int) uint32) {
	for i, secret := range secrets {
		if i%warmBatch == 0 {
			for _, ahead := range secrets[i:min(i+warmBatch, len(secrets))] {
				bucket, fingerprint := t.home(ahead)
				t.warmth = t.buckets[bucket][0] + t.buckets[t.other(bucket, fingerprint)][0]
			}
		}
		bucket, fingerprint := t.home(secret)
		t.insert(bucket, slot(fingerprint<<blockBits|serial(i)/t.serials.stride))
	}
}

// insert prefers the emptier bucket, which keeps evictions rare.
func (t *Table[S]) insert(bucket uint64, s slot) {
	if second := t.other(bucket, s.fingerprint()); t.buckets[second].free() > t.buckets[bucket].free() {
		bucket = second
	}
	for range maxKicks {
		b := &t.buckets[bucket]
		if n := b.free(); n > 0 {
			b[ways-n] = s
			return
		}
		// Evict whoever has most room elsewhere, or else anyone. The four loads overlap.
		t.walk = t.walk*6364136223846793005 + 1442695040888963407
		best := int(t.walk >> 62)
		for i, occupant := range b {
			room := t.buckets[t.other(bucket, occupant.fingerprint())].free()
			best = max(best, room*ways+i*min(room, 1))
		}
		s, b[best%ways] = b[best%ways], s
		bucket = t.other(bucket, s.fingerprint())
	}
	t.stash = append(t.stash, s)
}

// A search is a look-up whose buckets are known.
type search[S Source] struct {
	table       *Table[S]
	both        [2]*Bucket
	fingerprint uint32
}

func (s *search[S]) begin(t *Table[S], secret uint64) {
	bucket, fingerprint := t.home(secret)
	s.table, s.fingerprint = t, fingerprint
	s.both[0], s.both[1] = &t.buckets[bucket], &t.buckets[t.other(bucket, fingerprint)]
}

func (s *search[S]) finish(secret uint64) (source S, index uint32, ok bool) {
	// Matching takes no branch, so that neither bucket's load waits for the other's.
	for matches := s.both[0].match(s.fingerprint) | s.both[1].match(s.fingerprint)<<ways; matches != 0 && !ok; matches &= matches - 1 {
		way := bits.TrailingZeros32(matches)
		source, index, ok = s.table.serials.find(s.both[way/ways%2][way%ways].block(), secret)
	}
	for _, homeless := range s.table.stash {
		if !ok && homeless.fingerprint() == s.fingerprint {
			source, index, ok = s.table.serials.find(homeless.block(), secret)
		}
	}
	return source, index, ok
}

// Lookup returns where secret came from, or false if the table does not hold it.
func (t *Table[S]) Lookup(secret uint64) (source S, index uint32, ok bool) {
	var s search[S]
	s.begin(t, secret)
	return s.finish(secret)
}

// LookupAll looks each secret up in the table that tableOf gives for it, and passes on those
// that it finds. Its cache misses overlap, which those of one Lookup after another cannot.
func LookupAll[S Source](secrets []uint64, tableOf func(secret uint64) *Table[S], found func(place int, source S, index uint32)) {
	var searches [warmBatch]search[S]
	for first := 0; first < len(secrets); first += warmBatch {
		batch := secrets[first:min(first+warmBatch, len(secrets))]
		for i, secret := range batch {
			searches[i].begin(tableOf(secret), secret)
		}
		var sum slot
		for i := range batch {
			sum += searches[i].both[0][0] + searches[i].both[1][0]
		}
		searches[0].table.warmth = sum
		for i, secret := range batch {
			if source, index, ok := searches[i].finish(secret); ok {
				found(first+i, source, index)
			}
		}
	}
}

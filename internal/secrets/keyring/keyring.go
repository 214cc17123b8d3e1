// Package keyring holds a prover's secrets, and keeps the kernel's filter in step.
package keyring

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/secrets/answered"
	"github.com/routeproof/routeproof/tables"
)

// Options configure a Keyring.
type Options struct {
	Dir           string
	MaxSecrets    int
	FalsePositive float64
	// ReplaceFilter is that of bpf.Extractor.
	ReplaceFilter func(words int, fill func([]uint64)) error
}

// An entry is a grant without its seed.
type entry struct {
	*protocol.Expander
	id           protocol.GrantID
	predecessor  uint32
	returnPrefix netip.Prefix
	expires      time.Time
	answered     answered.Bits
}

// A Keyring lets one goroutine Claim while another calls the other methods.
type Keyring struct {
	options Options
	log     *answered.Log
	entries map[protocol.GrantID]*entry

	mu    sync.Mutex
	index *tables.Index[*entry]
}

// New returns an empty keyring.
func New(o Options) *Keyring {
	return &Keyring{options: o, log: answered.New(o.Dir), entries: map[protocol.GrantID]*entry{}, index: tables.NewIndex[*entry](0, nil)}
}

// Len is the number of secrets held.
func (k *Keyring) Len() int {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.index.Len()
}

// Install adds grants, and drops those that have expired. Once it returns nil,
// their probes are answered. Probes of earlier grants are answered throughout.
func (k *Keyring) Install(grants []protocol.Grant, now time.Time) error {
	var live, fresh []*entry
	total := 0
	for _, e := range k.entries {
		if e.expires.After(now) {
			live, total = append(live, e), total+int(e.Len())
		}
	}
	for _, g := range grants {
		if k.entries[g.ID] != nil || !g.Expires.After(now) {
			continue
		}
		if total += int(g.Count); total > k.options.MaxSecrets {
			return fmt.Errorf("the portal's grants hold more than max_secrets = %d; raise it, or lower the portal's quotas", k.options.MaxSecrets)
		}
		bits, err := k.log.Bits(g)
		if err != nil {
			return err
		}
		fresh = append(fresh, &entry{protocol.NewExpander(g), g.ID, g.Predecessor, g.ReturnPrefix, g.Expires, bits})
	}

	if len(live) < len(k.entries) || total > k.index.Cap() {
		return k.rebuild(slices.Concat(live, fresh), total, now)
	}
	for _, e := range fresh {
		k.index.Add(e, &k.mu)
		k.entries[e.id] = e
	}
	return nil
}

// rebuild builds a new index beside the one in use, and then swaps.
func (k *Keyring) rebuild(entries []*entry, total int, now time.Time) error {
	capacity := tables.IndexCapacity(total)
	var next *tables.Index[*entry]
	err := k.options.ReplaceFilter(tables.FilterWords(capacity, k.options.FalsePositive), func(filter []uint64) {
		next = tables.NewIndex[*entry](capacity, filter)
		for _, e := range entries {
			next.Add(e, new(sync.Mutex))
		}
	})
	if err != nil {
		return err
	}
	k.mu.Lock()
	k.index = next
	k.mu.Unlock()
	clear(k.entries)
	for _, e := range entries {
		k.entries[e.id] = e
	}
	return k.log.Expire(now)
}

// A Result is what became of a tag.
type Result int

// The results.
const (
	Claimed  Result = iota
	Unknown         // not a secret
	Stray           // its return address is outside the grant's prefix
	Repeated        // answered before
)

// A Claim whose Result is Claimed is the right to answer one tuple.
type Claim struct {
	Result      Result
	Tuple       protocol.Tuple
	To          netip.Addr
	Predecessor uint32
}

// MaxBatch is the most tags that Claim takes at once.
const MaxBatch = 64

// Claim looks tags up, and writes what became of each to claims. Each tuple is
// Claimed at most once.
func (k *Keyring) Claim(tags []protocol.Tag, claims []Claim) {
	var secrets [MaxBatch]uint64
	for i, tag := range tags {
		secrets[i], claims[i] = tag.Secret, Claim{Result: Unknown}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.index.LookupAll(secrets[:len(tags)], func(i int, e *entry, index uint32) {
		tuple := e.Tuple(index)
		switch to, ok := tuple.ReturnAddress(tags[i].Masked, e.returnPrefix); {
		case !ok:
			claims[i].Result = Stray
		case !e.answered.Mark(index):
			claims[i].Result = Repeated
		default:
			claims[i] = Claim{Claimed, tuple, to, e.predecessor}
		}
	})
}

// Close flushes the marks. No Claim may follow.
func (k *Keyring) Close() error { return k.log.Close() }

// Package keyring holds a prover's secrets, and keeps the kernel's filter in step.
package keyring

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/secrets/answered"
)

// Options configure a Keyring.
type Options struct {
	Dir           string
	MaxSecrets    int
	FalsePositive float64
	Filters       Filters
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
	options           Options
	log               *answered.Log
	entries           map[protocol.GrantID]*entry
	index             *index
	secrets, rebuilds atomic.Int64
}

// New returns an empty keyring.
func New(o Options) *Keyring {
	return &Keyring{options: o, log: answered.New(o.Dir), entries: map[protocol.GrantID]*entry{}, index: newIndex(o.Filters, o.FalsePositive)}
}

// Len is the number of secrets installed.
func (k *Keyring) Len() int { return int(k.secrets.Load()) }

// Rebuilds counts the attempts to build the table and the filter anew.
func (k *Keyring) Rebuilds() uint64 { return uint64(k.rebuilds.Load()) }

// Install adds grants, and drops those that have expired. Once it returns nil,
// their probes are answered. Probes of earlier grants are answered throughout,
// whether it fails or not.
func (k *Keyring) Install(grants []protocol.Grant, now time.Time) error {
	var live, fresh []*entry
	total := 0
	for _, e := range k.entries {
		if e.expires.After(now) {
			live, total = append(live, e), total+int(e.Len())
		}
	}
	taken := map[protocol.GrantID]bool{} // after a restart, a grant comes from the disk and from the portal
	for _, g := range grants {
		if k.entries[g.ID] != nil || taken[g.ID] || !g.Expires.After(now) {
			continue
		}
		taken[g.ID] = true
		if total += int(g.Count); total > k.options.MaxSecrets {
			return fmt.Errorf("the portal's grants hold more than max_secrets = %d; raise it, or lower the portal's quotas", k.options.MaxSecrets)
		}
		bits, err := k.log.Bits(g)
		if err != nil {
			return err
		}
		fresh = append(fresh, &entry{protocol.NewExpander(g), g.ID, g.Predecessor, g.ReturnPrefix, g.Expires, bits})
	}

	if len(live) < len(k.entries) || total > 0 && !k.index.fits(total) {
		return k.rebuild(slices.Concat(live, fresh), total, now)
	}
	for _, e := range fresh {
		k.index.add(e)
		k.entries[e.id] = e
		k.secrets.Add(int64(e.Len()))
	}
	return nil
}

func (k *Keyring) rebuild(entries []*entry, total int, now time.Time) error {
	k.rebuilds.Add(1)
	if err := k.index.rebuild(entries, total); err != nil {
		return err
	}
	k.secrets.Store(int64(total))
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
	k.index.lookupAll(secrets[:len(tags)], func(i int, e *entry, index uint32) {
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

// Close frees the table and flushes the marks. No Claim may follow.
func (k *Keyring) Close() error {
	k.index.close()
	return k.log.Close()
}

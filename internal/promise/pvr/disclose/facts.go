// Package disclose is PVR's scheme. An elector commits once to its graph and its
// access policy, and then for each moment to its operators' bits and to the
// variables that others read. Each neighbour is shown its own part of both.
package disclose

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// The trees here are SPIDeR's, whose keys are prefixes. A vertex's facts are keyed
// by its ID, a part, and for a successor that vertex's ID. A fact's place is thus
// fixed, and its neighbours in the tree look random whether or not they exist.
const (
	idBits   = 12
	partBits = 2
)

// The parts of a vertex.
const (
	head = iota
	predecessors
	content
	successor
)

func bitsKey(value, bits int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, uint32(value)<<(32-bits)))), bits)
}

func vertexKey(id int) netip.Prefix { return bitsKey(id, idBits) }

func partKey(id, part int) netip.Prefix { return bitsKey(id<<partBits|part, idBits+partBits) }

func successorKey(id, next int) netip.Prefix {
	return bitsKey((id<<partBits|successor)<<idBits|next, 2*idBits+partBits)
}

// dutiesKey is the place of the root of a network's duties.
func dutiesKey(asn uint32) netip.Prefix {
	var address [16]byte
	binary.BigEndian.PutUint32(address[:], asn)
	return netip.PrefixFrom(netip.AddrFrom16(address), 32)
}

// A fact is some bytes at a place in a tree.
type fact struct {
	key  netip.Prefix
	body []byte
}

const (
	saltSize = mtt.SaltSize
	maxFacts = 1 << 16
)

func (f fact) label(salt []byte) mtt.Label {
	return sign.Hash("pvr fact", wire.AppendPrefix(nil, f.key), salt, f.body)
}

func compareFacts(a, b fact) int { return route.Compare(a.key, b.key) }

func keysOf(facts []fact) []netip.Prefix {
	keys := make([]netip.Prefix, len(facts))
	for i, f := range facts {
		keys[i] = f.key
	}
	return keys
}

// A factTree commits to facts. Whoever has its seed and the facts can rebuild it,
// and so knows that there are no others.
type factTree struct {
	*mtt.Trie
	seed mtt.Seed
}

func (t factTree) salt(key netip.Prefix) []byte {
	salt := sign.Hash("pvr fact salt", t.seed[:], wire.AppendPrefix(nil, key))
	return salt[:saltSize]
}

func newFactTree(seed mtt.Seed, facts []fact) (t factTree, err error) {
	t.seed, facts = seed, slices.SortedFunc(slices.Values(facts), compareFacts)
	leaves := func(first int, out []mtt.Label) {
		for i, f := range facts[first:][:len(out)] {
			out[i] = f.label(t.salt(f.key))
		}
	}
	t.Trie, err = mtt.NewTrie(context.Background(), keysOf(facts), mtt.NewRandom(seed, []byte("pvr facts")), func() mtt.Leaves { return leaves }, mtt.Options{Workers: 1})
	return t, err
}

// open appends some of the tree's facts, and what leads from them to the root.
func (t factTree) open(out []byte, facts []fact) ([]byte, error) {
	facts = slices.SortedFunc(slices.Values(facts), compareFacts)
	out = wire.AppendList(out, facts, func(out []byte, f fact) []byte {
		return wire.AppendBlob(append(wire.AppendPrefix(out, f.key), t.salt(f.key)...), f.body)
	})
	return t.AppendPaths(out, keysOf(facts))
}

// readFacts reads what open wrote of at least one fact, and returns the root that they lead to.
func readFacts(r *wire.Reader) (facts []fact, root mtt.Label) {
	var batch mtt.Batch
	var nodes []mtt.Ref
	facts = wire.List(r, maxFacts, func(r *wire.Reader) fact {
		key, salt := r.Prefix(), r.Bytes(saltSize)
		f := fact{key, r.Blob(vpref.MaxTerms)}
		if nodes = append(nodes, batch.Add(f.label(salt))); key.Bits() > 32 {
			r.Fail("%w", errFact)
		}
		return f
	})
	if r.Err() != nil {
		return nil, root
	}
	top := batch.Fold(r, keysOf(facts), nodes)
	batch.Run()
	return facts, batch.Label(top)
}

var errFact = errors.New("a fact is out of place")

package protocol

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
)

const tupleLabel = "routeproof v1 tuples"

// The AES blocks of one tuple.
const (
	blockSecrets = iota
	blockMask
	blockKeyLow
	blockKeyHigh
)

// A Tuple is the use-once material behind one probe.
type Tuple struct {
	Secret uint64 // s1, which the tag carries
	Handle uint64 // s2, which names the reply
	Mask   uint32 // hides the return address in the tag
	Key    Key    // seals the reply
}

// An Expander computes a grant's tuples by random access. It allocates nothing
// per tuple, at the price that only Len and Secrets are safe for concurrent use.
type Expander struct {
	cipher  cipher.Block
	count   uint32
	scratch [aes.BlockSize]byte
}

// NewExpander derives the grant's PRF key.
func NewExpander(g Grant) *Expander {
	info := binary.BigEndian.AppendUint64([]byte(tupleLabel), g.Generation)
	key, err := hkdf.Key(sha256.New, g.Seed[:], g.Random[:], string(info), 32)
	if err != nil {
		panic(err) // only for an output far longer than 32 bytes
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // only for a wrong key length
	}
	return &Expander{cipher: block, count: g.Count}
}

func (e *Expander) block(part uint64, i uint32) []byte {
	b := e.scratch[:]
	binary.BigEndian.PutUint64(b, part)
	binary.BigEndian.PutUint64(b[8:], uint64(i))
	e.cipher.Encrypt(b, b)
	return b
}

// Len is the number of tuples in the grant.
func (e *Expander) Len() uint32 { return e.count }

// Secret returns s1 of tuple i.
func (e *Expander) Secret(i uint32) uint64 {
	return binary.BigEndian.Uint64(e.block(blockSecrets, i))
}

// Handle returns s2 of tuple i.
func (e *Expander) Handle(i uint32) uint64 {
	return binary.BigEndian.Uint64(e.block(blockSecrets, i)[8:])
}

// Secrets fills out with s1 of the tuples that start at first.
func (e *Expander) Secrets(first uint32, out []uint64) {
	var counter [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[:], blockSecrets)
	binary.BigEndian.PutUint64(counter[8:], uint64(first))
	stream := cipher.NewCTR(e.cipher, counter[:])
	buf := make([]byte, 256*aes.BlockSize)
	for len(out) > 0 {
		n := min(len(out), len(buf)/aes.BlockSize)
		clear(buf)
		stream.XORKeyStream(buf, buf)
		for i := range n {
			out[i] = binary.BigEndian.Uint64(buf[i*aes.BlockSize:])
		}
		out = out[n:]
	}
}

// Tuple returns tuple i.
func (e *Expander) Tuple(i uint32) (t Tuple) {
	b := e.block(blockSecrets, i)
	t.Secret, t.Handle = binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])
	t.Mask = binary.BigEndian.Uint32(e.block(blockMask, i))
	copy(t.Key[:], e.block(blockKeyLow, i))
	copy(t.Key[aes.BlockSize:], e.block(blockKeyHigh, i))
	return t
}

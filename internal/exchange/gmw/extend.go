package gmw

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"slices"
)

const (
	// chunkWords is how many words of 64 transfers one message extends.
	chunkWords = 128
	// columnStride is not a power of two, so that a word of each column fits in the cache at once.
	columnStride = 8*chunkWords + 64
)

var le = binary.LittleEndian

// A block is 128 bits.
type block struct{ lo, hi uint64 }

func (a block) xor(b block) block     { return block{a.lo ^ b.lo, a.hi ^ b.hi} }
func (a block) and(mask uint64) block { return block{a.lo & mask, a.hi & mask} }

func loadBlock(b []byte) block { return block{le.Uint64(b), le.Uint64(b[8:])} }

func (a block) store(b []byte) {
	le.PutUint64(b[8:], a.hi)
	le.PutUint64(b, a.lo)
}

// spread copies bit i of a word to all 64 bits.
func spread(word uint64, i int) uint64 { return -(word >> (i & 63) & 1) }

// blocks are 64 blocks. As bytes, they can be XORed with vector instructions.
type blocks [64 * aes.BlockSize]byte

func (b *blocks) at(i int) block { return loadBlock(b[uint(i)%64*aes.BlockSize:][:aes.BlockSize]) }

func (b *blocks) setXor(x, y *blocks) { subtle.XORBytes(b[:], x[:], y[:]) }

// transfers are 64 random oblivious transfers in each direction.
type transfers struct {
	zero, one blocks // the strings that we offer
	choices   uint64
	taken     blocks // the peer's strings that choices picked
}

// An extender is the extension of Ishai, Kilian, Nissim and Petrank (CRYPTO
// 2003), in the random-transfer form of Asharov, Lindell, Schneider and Zohner
// (CCS 2013). It runs in both directions at once.
type extender struct {
	channel Channel
	seeds   *seeds
	first   bool
	stream  byte

	pairs  [kappa][2]cipher.Stream
	chosen [kappa]cipher.Stream

	// Two chunks may be under way: begun counts those sent, and finished those used.
	begun, finished uint64
	halves          [2]half

	q             [kappa * columnStride]byte
	u             [kappa * 8 * chunkWords]byte
	rows, secrets blocks
	out           transfers
}

// A half is the receiver's side of a chunk.
type half struct {
	words   int
	t       [kappa * columnStride]byte
	choices [8 * chunkWords]byte
}

func newAES(key []byte) cipher.Block {
	b, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // only for a key of the wrong size
	}
	return b
}

// newExtender expands the seeds with AES-CTR. Extenders that share seeds must differ in stream.
func newExtender(c Channel, s *seeds, first bool, stream byte) *extender {
	e := &extender{channel: c, seeds: s, first: first, stream: stream}
	expand := func(seed [seedSize]byte) cipher.Stream {
		return cipher.NewCTR(newAES(seed[:]), []byte{stream, aes.BlockSize - 1: 0})
	}
	for i := range kappa {
		e.pairs[i] = [2]cipher.Stream{expand(s.pairs[i][0]), expand(s.pairs[i][1])}
		e.chosen[i] = expand(s.chosen[i])
	}
	for i := range 64 {
		copy(e.secrets[i*aes.BlockSize:], s.secret[:])
	}
	return e
}

// permutation is the public AES key of the transfers that one party sends in
// this chunk. It changes with each chunk, so that work against one chunk does
// not help against the others.
func (e *extender) permutation(ofFirst bool) cipher.Block {
	label := []byte{e.stream, 2}
	if ofFirst {
		label[1] = 1
	}
	key := sha256.Sum256(binary.BigEndian.AppendUint64(slices.Concat([]byte("routeproof sixpack hash v1"), e.seeds.session[:], label), e.finished))
	return newAES(key[:seedSize])
}

// begin sends our message for a chunk of up to chunkWords words.
func (e *extender) begin(words int) error {
	var zeros [8 * chunkWords]byte
	h, n := &e.halves[e.begun%2], 8*words
	e.begun++
	h.words = words
	rand.Read(h.choices[:n])
	for i := range kappa {
		t, u := h.t[i*columnStride:][:n], e.u[i*n:][:n]
		e.pairs[i][0].XORKeyStream(t, zeros[:n])
		e.pairs[i][1].XORKeyStream(u, h.choices[:n])
		subtle.XORBytes(u, u, t)
	}
	return e.channel.Send(e.u[:kappa*n])
}

// finish completes the older chunk that was begun, and hands each word of it to use.
func (e *extender) finish(use func(word int, t *transfers)) error {
	var masked [8 * chunkWords]byte
	h := &e.halves[e.finished%2]
	n := 8 * h.words
	theirs, err := receive(e.channel, kappa*n)
	if err != nil {
		return err
	}
	for i := range kappa {
		mask := -uint64(e.seeds.choice(i))
		for u, at := theirs[i*n:][:n], 0; at < n; at += 8 {
			le.PutUint64(masked[at:at+8], le.Uint64(u[at:at+8])&mask)
		}
		e.chosen[i].XORKeyStream(e.q[i*columnStride:][:n], masked[:n])
	}

	e.finished++
	sent, received := e.permutation(e.first), e.permutation(!e.first)
	for w := range h.words {
		e.rows.read(&e.q, w)
		e.out.zero.setHash(sent, &e.rows)
		e.rows.setXor(&e.rows, &e.secrets)
		e.out.one.setHash(sent, &e.rows)
		e.rows.read(&h.t, w)
		e.out.taken.setHash(received, &e.rows)
		e.out.choices = le.Uint64(h.choices[8*w:])
		use(w, &e.out)
	}
	return nil
}

// read takes 64 rows of a matrix that is stored by column.
func (b *blocks) read(columns *[kappa * columnStride]byte, word int) {
	var lo, hi [64]uint64
	from := (*[(kappa-1)*columnStride + 8]byte)(columns[8*word:])
	for i := range lo {
		lo[i] = le.Uint64(from[i*columnStride:][:8])
		hi[i] = le.Uint64(from[(i+64)*columnStride:][:8])
	}
	transpose64(&lo)
	transpose64(&hi)
	for i := range lo {
		block{lo[i], hi[i]}.store(b[i*aes.BlockSize:][:aes.BlockSize])
	}
}

// setHash is π(x) ⊕ x for each block: the correlation-robust hash of Guo, Katz,
// Wang and Yu (IEEE S&P 2020).
func (b *blocks) setHash(pi cipher.Block, x *blocks) {
	for i := 0; i <= len(b)-aes.BlockSize; i += aes.BlockSize {
		pi.Encrypt(b[i:i+aes.BlockSize], x[i:i+aes.BlockSize])
	}
	b.setXor(b, x)
}

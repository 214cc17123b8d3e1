package gmw

import "crypto/subtle"

// KeySize is the width of the wide gate, in bytes.
const KeySize = 16

// A Key is a share of 128 bits.
type Key [KeySize]byte

// keyLanes bounds one message of MaskKeys, so that its buffers stay in the cache.
const keyLanes = 1 << 14

// MaskKeys is a vector multiplexer between a key and zero. Lane i gets
// keys[i%len(keys)] where bit i of selected is set. The lanes' shares go to out,
// whose length gives their number.
func (p *Party) MaskKeys(out []byte, selected Plane, keys []Key) error {
	if len(out) == 0 {
		return nil
	}
	// From any key on, cycle holds the keys of the next 64 lanes.
	cycle := make([]byte, 0, (len(keys)+64)*KeySize)
	for _, key := range keys {
		cycle = append(cycle, key[:]...)
	}
	for len(cycle) < cap(cycle) {
		cycle = append(cycle, cycle[:min(len(cycle), cap(cycle)-len(cycle))]...)
	}
	for lane := 0; lane*KeySize < len(out); lane += keyLanes {
		part := out[lane*KeySize : min(len(out), (lane+keyLanes)*KeySize)]
		err := p.maskKeys(part, selected[lane/64:][:Words(len(part)/KeySize)], func(word int) *blocks {
			return (*blocks)(cycle[(lane+64*word)%len(keys)*KeySize:])
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// maskKeys is Sliced.And with c = a·b ⊕ cross put in. Our share of x·y is then
// cross ⊕ (x ⊕ their d)·y ⊕ a·(their e), all on our own shares.
func (p *Party) maskKeys(out []byte, selected Plane, keys func(word int) *blocks) error {
	var as [keyLanes / 64]uint64
	const size = len(blocks{})
	head := 8 * len(selected)
	ours := p.buffer(head + len(out))
	for w, x := range selected {
		triples := p.wide.take(1)
		if len(triples) == 0 {
			return errNoTriples
		}
		t, n := &triples[0], min(size, len(out)-w*size)
		as[w] = t.a
		le.PutUint64(ours[8*w:], x^t.a)
		subtle.XORBytes(ours[head+w*size:], keys(w)[:n], t.b[:n])
		copy(out[w*size:], t.cross[:n])
	}
	theirs, err := swap(p.online, ours)
	if err != nil {
		return err
	}
	for w, x := range selected {
		d, y, z, e := x^le.Uint64(theirs[8*w:]), keys(w), out[w*size:], theirs[head+w*size:]
		for i := range min(64, len(z)/KeySize) {
			z, e := z[i*KeySize:][:KeySize], e[i*KeySize:][:KeySize]
			loadBlock(z).xor(y.at(i).and(spread(d, i))).xor(loadBlock(e).and(spread(as[w], i))).store(z)
		}
	}
	return nil
}

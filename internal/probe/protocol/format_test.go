package protocol

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/crypto/blake2s"
	"golang.org/x/crypto/nacl/secretbox"
	"golang.org/x/crypto/salsa20"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// The two functions that follow are docs/reference/probe-format.md, and use nothing of this package.

func writtenDigest(key [32]byte, destination netip.Addr, protocol byte, port uint16, payload []byte) string {
	family, address := byte(6), destination.AsSlice()
	if len(address) == 4 {
		family, address = 4, slices.Concat(make([]byte, 10), []byte{0xff, 0xff}, address)
	}
	sum := blake2s.Sum256(slices.Concat([]byte("routeproof v2 digest"), key[:], []byte{family, protocol, byte(port >> 8), byte(port)},
		address, payload, make([]byte, 32-len(payload))))
	return hex.EncodeToString(sum[:4])
}

// writtenOpen returns a reply's observation and detail, or nil for each that it lacks.
func writtenOpen(s2 uint64, key [32]byte, reply [64]byte) (observation, detail []byte) {
	observation, ok := secretbox.Open(nil, reply[32:], (*[24]byte)(reply[8:32]), &key)
	if !ok || binary.BigEndian.Uint64(reply[:8]) != s2 || observation[0] != 1 {
		return nil, nil
	}
	if observation[1]&4 != 0 {
		detail = make([]byte, 12)
		salsa20.XORKeyStream(detail, reply[20:32], slices.Concat(reply[8:20], []byte("routeproof 2")), &key)
	}
	return observation, detail
}

// written lays an Observation out as writtenOpen returns it.
func written(o Observation) (observation, detail []byte) {
	bit := map[bool]byte{true: 1}
	flags := bit[o.FromPredecessor] | bit[o.Unvouched]<<1 | bit[o.Full]<<2 | bit[o.Whole]<<3 | bit[o.Damaged]<<4
	if o.Full {
		detail = Must(hex.DecodeString(fmt.Sprintf("%02x%03x%03x%08x%08x", o.TTL, o.Runs[0]/16, o.Runs[1]/16, o.Digest, o.Neighbor)))
	}
	return slices.Concat([]byte{1, flags, byte(o.Length >> 8), byte(o.Length)}, o.Route[:]), detail
}

func TestDigestVectors(t *testing.T) {
	v := loadVectors(t)
	for _, c := range v.Digests {
		tuple, payload := NewExpander(v.Grant).Tuple(c.Tuple), Must(hex.DecodeString(c.Payload))
		content := Content{Destination: c.Destination, Protocol: c.Protocol, Port: c.Port}
		copy(content.Payload[:], payload)
		got, twin := fmt.Sprintf("%08x", tuple.Digest(content)), writtenDigest(tuple.Key, c.Destination, c.Protocol, c.Port, payload)
		if got != c.Digest || twin != c.Digest {
			t.Errorf("%s: got %s, and as written %s; want %s", c.Description, got, twin, c.Digest)
		}
	}
}

func TestReplyVectors(t *testing.T) {
	v := loadVectors(t)
	tuple := NewExpander(v.Grant).Tuple(0)
	for i, c := range slices.Concat(v.Replies, v.Replies2) {
		reply := Reply(Must(hex.DecodeString(c.Reply)))
		got, ok := reply.Open(&tuple)
		observation, detail := writtenOpen(tuple.Handle, tuple.Key, reply)
		if ok != c.Authentic || (observation != nil) != c.Authentic {
			t.Errorf("%s: authentic = %v, and as written it holds %x", c.Description, ok, observation)
		}
		if !c.Authentic {
			continue
		}
		want := Observation{Route: NewRouteID(c.Source, c.Destination), Length: c.Length, FromPredecessor: c.FromPredecessor, Unvouched: c.Unvouched}
		if want.Full = i >= len(v.Replies); want.Full {
			want.Detail = Detail{Whole: c.Whole, Damaged: c.Damaged, TTL: c.TTL, Digest: binary.BigEndian.Uint32(Must(hex.DecodeString(c.Digest))), Neighbor: c.Neighbor, Runs: c.Runs}
		}
		var again Reply
		again.seal(&tuple, want, (*[nonceSize]byte)(reply[handleSize:]))
		if got != want || (again == reply) != (c.ReservedFlags == 0) {
			t.Errorf("%s: opened to %+v and sealed to %x", c.Description, got, again)
		}
		wantObservation, wantDetail := written(want)
		if wantObservation[1] |= c.ReservedFlags; !bytes.Equal(observation, wantObservation) || !bytes.Equal(detail, wantDetail) {
			t.Errorf("%s: as written it holds %x and %x", c.Description, observation, detail)
		}
	}
}

// FuzzOpen has a prover that holds the key put anything in its box and its nonce.
func FuzzOpen(f *testing.F) {
	tuple := NewExpander(loadVectors(f).Grant).Tuple(0)
	for _, start := range []string{"\x01\x01", "\x01\x19", "\x01\x05", "\x01\xff", "\x02\x05"} {
		f.Add([]byte(start+"an observation"), []byte("twelve bytes, and twelve"))
	}
	f.Fuzz(func(t *testing.T, plain, nonce []byte) {
		plain, nonce = slices.Concat(plain, make([]byte, 16))[:16], slices.Concat(nonce, make([]byte, 24))[:24]
		reply := Reply(secretbox.Seal(append(binary.BigEndian.AppendUint64(nil, tuple.Handle), nonce...), plain, (*[24]byte)(nonce), (*[32]byte)(&tuple.Key)))
		got, ok := reply.Open(&tuple)
		observation, detail := writtenOpen(tuple.Handle, tuple.Key, reply)
		if ok != (observation != nil) {
			t.Fatalf("%x: authentic = %v", plain, ok)
		}
		if !ok {
			return
		}
		observation[1] &= map[bool]byte{false: 0x03, true: 0x1f}[detail != nil] // the other flags are ignored
		if gotObservation, gotDetail := written(got); !bytes.Equal(gotObservation, observation) || !bytes.Equal(gotDetail, detail) {
			t.Fatalf("%x and %x opened to %+v", observation, detail, got)
		}
		reply.Seal(&tuple, got)
		if again, ok := reply.Open(&tuple); !ok || again != got {
			t.Fatalf("sealed %+v, and opened %+v", got, again)
		}
	})
}

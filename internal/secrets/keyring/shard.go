package keyring

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/secrets/cuckoo"
	"github.com/routeproof/routeproof/tables"
)

// parts is how many shares partOf splits the secrets into, as bpf/c/filter.h does.
const parts = 8

// partOf reads bits that matter neither to a filter nor to a table.
func partOf(secret uint64) int { return int(secret >> 30 % parts) }

// A shard is the exact table and the kernel's filter for the secrets of one part, or of all.
type shard struct {
	*cuckoo.Table[*entry]
	filter tables.Filter
	// memory is outside Go's heap, where a table would outlast its shard, and
	// would let as much garbage gather beside it.
	memory []byte
	owns   [parts]uint8 // 1 for each of its parts
}

// newShard returns shard i of n, which has no filter yet.
func newShard(serials *cuckoo.Serials[*entry], i, n int) (*shard, error) {
	buckets := cuckoo.Buckets(serials.Cap() / n)
	size := buckets * int(unsafe.Sizeof(cuckoo.Bucket{}))
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("get %d bytes for the table of secrets: %w; free some memory, or lower the portal's quotas", size, err)
	}
	preferHugePages(memory)
	s := &shard{Table: cuckoo.New(serials, unsafe.Slice((*cuckoo.Bucket)(unsafe.Pointer(&memory[0])), buckets)), memory: memory}
	for part := i; part < parts; part += n {
		s.owns[part] = 1
	}
	return s, nil
}

// add inserts those of a chunk's secrets that are this shard's. The chunk's serial numbers start at serial.
func (s *shard) add(chunk []uint64, serial uint32) {
	var secrets [chunkSize]uint64
	var places [chunkSize]uint16
	n := 0
	for i, secret := range chunk {
		secrets[n], places[n] = secret, uint16(i)
		n += int(s.owns[partOf(secret)]) // a branch here would often be mispredicted
	}
	s.Add(secrets[:n], func(i int) uint32 { return serial + uint32(places[i]) })
	for _, secret := range secrets[:n] {
		s.filter.Add(secret)
	}
}

func (s *shard) free() { _ = unix.Munmap(s.memory) } // which fails only for memory that is not mapped

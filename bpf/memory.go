//go:build linux

package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/random"
)

// mappings are the arrays that one program shares with this process.
type mappings struct {
	regions [][]byte
	err     error // the first failure of mapArray
}

// mapArray maps an array into memory until m.close. Check m.err before use.
func mapArray[T any](m *mappings, array *ebpf.Map) []T {
	size := int(array.MaxEntries()) * int(array.ValueSize())
	region, err := unix.Mmap(array.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		m.err = errors.Join(m.err, fmt.Errorf("map %s into memory: %w", array, err))
		return nil
	}
	m.regions = append(m.regions, region)
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(&region[0])), size/int(unsafe.Sizeof(element)))
}

func (m *mappings) close() (err error) {
	for _, region := range m.regions {
		err = errors.Join(err, unix.Munmap(region))
	}
	m.regions = nil
	return err
}

func randomWords(words []uint64) {
	for i := range words {
		words[i] = random.Uint64()
	}
}

func addrFrom(v uint32) netip.Addr {
	var a [4]byte
	binary.BigEndian.PutUint32(a[:], v)
	return netip.AddrFrom4(a)
}

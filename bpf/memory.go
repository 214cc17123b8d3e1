//go:build linux

package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/sys/random"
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

// addrOf reads an address of struct ends.
func addrOf(halves [2]uint64) netip.Addr {
	var a [16]byte
	binary.LittleEndian.PutUint64(a[:], halves[0])
	binary.LittleEndian.PutUint64(a[8:], halves[1])
	return netip.AddrFrom16(a).Unmap()
}

// publish sets an entry of a shared table, after all earlier writes. Go has no
// atomic store of 16 bits, so this takes the entry's neighbour along.
func publish(entry *RouteID, value RouteID) {
	shift := uintptr(unsafe.Pointer(entry)) & 2
	word := (*uint32)(unsafe.Add(unsafe.Pointer(entry), -int(shift)))
	atomic.StoreUint32(word, *word&^(0xffff<<(8*shift))|uint32(value)<<(8*shift))
}

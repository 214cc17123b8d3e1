package footprint

import (
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Filters stand in for the kernel's where there is no privilege. They map and
// unmap the same memory in the same order. The zero value is ready.
type Filters struct {
	whole []byte
	parts [8][]byte
}

// ReplaceFilter is that of bpf.Extractor.
func (f *Filters) ReplaceFilter(words int, fill func([]uint64)) error {
	if err := replace(&f.whole, words, fill); err != nil {
		return err
	}
	f.dropParts()
	return nil
}

// ReplaceFilterPart is that of bpf.Extractor.
func (f *Filters) ReplaceFilterPart(part, words int, fill func([]uint64)) error {
	err := replace(&f.parts[part], words, fill)
	if !slices.ContainsFunc(f.parts[:], func(p []byte) bool { return p == nil }) {
		free(&f.whole)
	}
	return err
}

// Close frees the memory.
func (f *Filters) Close() error {
	free(&f.whole)
	f.dropParts()
	return nil
}

func (f *Filters) dropParts() {
	for i := range f.parts {
		free(&f.parts[i])
	}
}

func replace(filter *[]byte, words int, fill func([]uint64)) error {
	next, err := unix.Mmap(-1, 0, 8*words, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return err
	}
	fill(unsafe.Slice((*uint64)(unsafe.Pointer(&next[0])), words))
	free(filter)
	*filter = next
	return nil
}

func free(filter *[]byte) {
	_ = unix.Munmap(*filter) // fails only where there is none yet
	*filter = nil
}

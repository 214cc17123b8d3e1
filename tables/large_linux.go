package tables

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// makeLarge returns a slice on huge pages where the kernel offers them. A table
// far larger than the TLB covers otherwise pays for a page walk on every access.
func makeLarge[T any](n int) []T {
	s := make([]T, n)
	if size := n * int(unsafe.Sizeof(s[0])); size >= 4<<20 {
		memory := unsafe.Slice((*byte)(unsafe.Pointer(&s[0])), size)
		skip := int(-uintptr(unsafe.Pointer(&s[0])) % uintptr(os.Getpagesize()))
		_ = unix.Madvise(memory[skip:], unix.MADV_HUGEPAGE) // only a hint
	}
	return s
}

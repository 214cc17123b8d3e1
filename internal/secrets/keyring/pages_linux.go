package keyring

import "golang.org/x/sys/unix"

// preferHugePages spares a table far larger than the TLB covers a page walk on every access.
func preferHugePages(memory []byte) { _ = unix.Madvise(memory, unix.MADV_HUGEPAGE) } // only a hint

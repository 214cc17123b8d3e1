package pki

import (
	"crypto/sha256"
	"os"
)

// A Stamp changes when one of some files does, also behind a symbolic link.
type Stamp [sha256.Size]byte

// StampOf reads the files, since copying and unpacking can keep their times.
func StampOf(paths ...string) Stamp {
	h := sha256.New()
	for _, path := range paths {
		data, _ := os.ReadFile(path) // a file that cannot be read counts as empty
		h.Write(data)
	}
	return Stamp(h.Sum(nil))
}

package wallet

import (
	"fmt"
	"os"
	"path/filepath"
)

func (w *Wallet) heardPath(asn uint32) string {
	return filepath.Join(filepath.Dir(w.dir), fmt.Sprint("heard-", asn))
}

// Heard reports whether a prover answered before this start. Without that, a
// restart during a diversion would take the provers behind it for badly set up.
func (w *Wallet) Heard(asn uint32) bool {
	_, err := os.Stat(w.heardPath(asn))
	return err == nil
}

// NoteHeard records that a prover has answered, as an empty file.
func (w *Wallet) NoteHeard(asn uint32) error {
	if err := os.WriteFile(w.heardPath(asn), nil, 0o600); err != nil {
		return fmt.Errorf("%w; check the disk under state_dir", err)
	}
	return nil
}

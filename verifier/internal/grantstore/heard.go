package grantstore

import (
	"fmt"
	"os"
	"path/filepath"
)

func (s *Store) heardPath(asn uint32) string {
	return filepath.Join(filepath.Dir(s.dir), fmt.Sprint("heard-", asn))
}

// Heard reports whether a prover answered before this start. Without that, a
// restart during a diversion would take the provers behind it for badly set up.
func (s *Store) Heard(asn uint32) bool {
	_, err := os.Stat(s.heardPath(asn))
	return err == nil
}

// NoteHeard records that a prover has answered, as an empty file.
func (s *Store) NoteHeard(asn uint32) error {
	if err := os.WriteFile(s.heardPath(asn), nil, 0o600); err != nil {
		return fmt.Errorf("%w; check the disk under state_dir", err)
	}
	return nil
}

// Package grantstore keeps a prover's grants on disk. A prover that restarts while its
// portal is down would otherwise fall silent, with nobody to tell the verifiers why.
//
// Each file, grants-EXPIRY, is appended to, and removed whole on expiry. A line is
// the format's number, a CRC-32 in hexadecimal, and JSON. terms holds one such line.
package grantstore

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	format     = 1
	filePrefix = "grants-"
)

// Terms are all else that answering takes.
type Terms struct {
	portal.Terms
	Epoch     string       `json:"epoch"`
	SampleKey protocol.Key `json:"sample_key"`
}

// A Store is not safe for concurrent use.
type Store struct {
	dir   string
	terms Terms
	// stored has the IDs in each file, by expiry.
	stored map[int64]map[protocol.GrantID]bool
	// unstored are those that the disk has not yet taken.
	unstored []protocol.Grant
}

func head(body []byte) []byte { return fmt.Appendf(nil, "%d %08x ", format, crc32.ChecksumIEEE(body)) }

// encode begins with a line end, which closes a line that a crash cut short.
func encode[T any](v T) []byte {
	body, _ := json.Marshal(v) // neither type can fail
	return fmt.Appendf(nil, "\n%s%s", head(body), body)
}

func decode[T any](line []byte) (v T, ok bool) {
	line = bytes.TrimSpace(line)
	n := min(len(line), len(head(nil)))
	ok = bytes.Equal(line[:n], head(line[n:])) && json.Unmarshal(line[n:], &v) == nil
	return v, ok
}

// Open returns what is stored for an AS. An error is about damage, and the rest can be used all the same.
func Open(dir string, asn uint32) (s *Store, terms Terms, grants []protocol.Grant, err error) {
	s = &Store{dir: dir, stored: map[int64]map[protocol.GrantID]bool{}}
	data, _ := os.ReadFile(filepath.Join(dir, "terms")) // there are none at first
	terms, ok := decode[Terms](data)
	if ok = ok && terms.Validate(asn) == nil; ok {
		s.terms = terms
	}
	entries, _ := os.ReadDir(dir) // the daemon holds its lock
	for _, entry := range entries {
		suffix, found := strings.CutPrefix(entry.Name(), filePrefix)
		expires, notNumber := strconv.ParseInt(suffix, 10, 64)
		if !found || notNumber != nil {
			continue
		}
		s.stored[expires] = map[protocol.GrantID]bool{}
		data, unread := os.ReadFile(s.path(expires))
		intact := ok && unread == nil
		for line := range bytes.Lines(data) {
			if g, good := decode[protocol.Grant](line); ok && good && g.Validate() == nil {
				if !s.stored[expires][g.ID] {
					s.stored[expires][g.ID], grants = true, append(grants, g)
				}
			} else if len(bytes.TrimSpace(line)) > 0 {
				intact = false
			}
		}
		if !intact {
			err = fmt.Errorf("some grants in %s are damaged; their probes go unanswered until the portal has sent them again", dir)
		}
	}
	return s, s.terms, grants, err
}

func (s *Store) path(expires int64) string {
	return filepath.Join(s.dir, fmt.Sprint(filePrefix, expires))
}

// Keep adds grants, and erases those that have expired or come from another database.
// What it fails to store, it tries again at the next call.
func (s *Store) Keep(terms Terms, grants []protocol.Grant, now time.Time) error {
	for expires := range s.stored {
		if expires <= now.Unix() || terms.Epoch != s.terms.Epoch {
			_ = os.Remove(s.path(expires)) // or else at the next start
			delete(s.stored, expires)
		}
	}
	fresh := map[int64][]protocol.Grant{}
	for _, g := range append(s.unstored, grants...) {
		if expires := g.Expires.Unix(); expires > now.Unix() && !s.stored[expires][g.ID] {
			fresh[expires] = append(fresh[expires], g)
		}
	}
	s.unstored = nil
	err := s.keepTerms(terms)
	for expires, grants := range fresh {
		if err == nil {
			err = s.appendGrants(expires, grants)
		}
		if err != nil {
			s.unstored = append(s.unstored, grants...)
		}
	}
	if pathError := new(fs.PathError); errors.As(err, &pathError) {
		err = pathError.Err
	}
	if err != nil {
		return fmt.Errorf("store grants in %s: %w; they are answered, but a restart will need the portal, so check the disk under state_dir", s.dir, err)
	}
	return nil
}

func (s *Store) keepTerms(terms Terms) error {
	if terms == s.terms {
		return nil
	}
	err := statedir.WriteFile(filepath.Join(s.dir, "terms"), encode(terms))
	if err == nil {
		s.terms = terms
	}
	return err
}

func (s *Store) appendGrants(expires int64, grants []protocol.Grant) error {
	f, err := statedir.Create(s.path(expires))
	if errors.Is(err, fs.ErrExist) {
		f, err = os.OpenFile(s.path(expires), os.O_WRONLY|os.O_APPEND, 0)
	}
	if err != nil {
		return err
	}
	if s.stored[expires] == nil {
		s.stored[expires] = map[protocol.GrantID]bool{}
	}
	var lines []byte
	for _, g := range grants {
		lines = append(lines, encode(g)...)
	}
	_, err = f.Write(lines)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	for _, g := range grants {
		s.stored[expires][g.ID] = true
	}
	return nil
}

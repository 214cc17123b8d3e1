// Package evidence holds files that prove a breach to anybody who has the
// networks' public keys. Other packages add the kinds.
package evidence

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

const (
	format  = "routeproof-evidence"
	version = 1
	// MaxSize is the limit on a file.
	MaxSize  = 32 << 20
	maxItems = 64
)

// A File is evidence. Nothing in it is believed: a verdict is worked out anew
// from the signed statements among its items.
type File struct {
	Kind  string            `json:"kind"`
	Items map[string][]byte `json:"items"`
}

type document struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
	File
}

// A Verdict is what a file proves.
type Verdict struct {
	Kind    string `json:"kind"`
	Accused uint32 `json:"accused"`
	// Neighbour is the network that was wronged, or 0 for all.
	Neighbour uint32       `json:"neighbour,omitempty"`
	Prefix    netip.Prefix `json:"prefix,omitzero"`
	// Time is the commitment's.
	Time        time.Time `json:"time"`
	Explanation string    `json:"explanation"`
}

// A Verifier judges the items of one kind. It must fail unless statements that the
// accused signed show a breach that no honest network could have signed.
type Verifier func(keys sign.Opener, items map[string][]byte) (Verdict, error)

var kinds = map[string]Verifier{}

// Register adds a kind. Call it from init.
func Register(kind string, v Verifier) {
	if kinds[kind] != nil {
		panic("evidence: two verifiers for " + kind)
	}
	kinds[kind] = v
}

// Verify returns what the file proves, or why it proves nothing.
func (f *File) Verify(keys sign.Ring) (Verdict, error) {
	verify := kinds[f.Kind]
	if verify == nil {
		return Verdict{}, fmt.Errorf("its kind is %.40q, and this build knows %q; check the file, or upgrade routeproof", f.Kind, slices.Sorted(maps.Keys(kinds)))
	}
	v, err := verify(keys, f.Items)
	if err != nil {
		return Verdict{}, err
	}
	v.Kind = f.Kind
	return v, nil
}

// Marshal returns the file's bytes, which are JSON.
func (f *File) Marshal() []byte {
	out, _ := json.MarshalIndent(document{format, version, *f}, "", "  ") // strings and bytes cannot fail
	return append(out, '\n')
}

// Read reads at most MaxSize bytes.
func Read(in io.Reader) (*File, error) {
	data, err := io.ReadAll(io.LimitReader(in, MaxSize+1))
	switch {
	case err != nil:
		return nil, err
	case len(data) > MaxSize:
		return nil, fmt.Errorf("it is larger than the limit of %d MiB for evidence", MaxSize>>20)
	}
	if data, err = config.DecodeText(data); err != nil {
		return nil, fmt.Errorf("it %w", err)
	}
	// No string of ours holds a comma, so this bounds what the decoder allocates.
	if bytes.Count(data, []byte(",")) > maxItems+3 {
		return nil, fmt.Errorf("it is not an evidence file, or has more than %d items", maxItems)
	}
	var d document
	switch err = json.NewDecoder(bytes.NewReader(data)).Decode(&d); {
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF):
		return nil, errors.New("it is truncated; get the file again")
	case d.Format != format || d.Version == 0 || !json.Valid(data):
		return nil, errors.New("it is not an evidence file, or is damaged")
	case d.Version != version:
		return nil, fmt.Errorf("it has version %d, and this build reads version %d; upgrade routeproof", d.Version, version)
	case err != nil:
		return nil, errors.New("one of its items is damaged; get the file again")
	}
	return &d.File, nil
}

// Load reads a file.
func Load(path string) (*File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	file, err := Read(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// FileName completes a name with the prefix that the file is about, if there is one.
func FileName(name string, p netip.Prefix) string {
	if p.IsValid() {
		name += "-" + strings.NewReplacer("/", "_", ":", ".").Replace(p.String())
	}
	return name + ".json"
}

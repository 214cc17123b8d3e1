// Package offline commits, proves and checks from MRT dumps and files, with no recorder.
package offline

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// Progress takes lines about long work, and warnings.
type Progress func(string)

// meter returns a function that says how far a step is, at most once a second and
// not in its first second.
func (say Progress) meter() func(format string, args ...any) {
	var mu sync.Mutex
	last := time.Now()
	return func(format string, args ...any) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(last) >= time.Second {
			last = time.Now()
			say(fmt.Sprintf(format, args...))
		}
	}
}

func (say Progress) labelling() mtt.Options {
	tell := say.meter()
	return mtt.Options{Progress: func(done, total int) { tell("labelling: %d of %d prefixes", done, total) }}
}

// A counter is a writer that only counts.
type counter struct {
	bytes int64
	each  func(total int64)
}

func (c *counter) Write(p []byte) (int, error) {
	c.bytes += int64(len(p))
	c.each(c.bytes)
	return len(p), nil
}

func (say Progress) counting(step string) *counter {
	tell := say.meter()
	return &counter{each: func(total int64) { tell("%s: %.1f MB", step, float64(total)/1e6) }}
}

func (say Progress) reading(f *os.File) io.Reader {
	return io.TeeReader(f, say.counting("reading "+f.Name()))
}

func open(path string) (*os.File, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, config.Errorf("%s does not exist; check the path", path)
	} else if err != nil {
		return nil, config.Error{Err: err}
	}
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return nil, errors.Join(config.Errorf("%s is a folder; give a file", path), f.Close())
	}
	return f, nil
}

// load opens a signed file of at most limit bytes.
func load[T any](path string, limit int64, keys sign.Opener, decode func(sign.Opener, sign.Signed) (*T, error)) (*T, error) {
	f, err := open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes; check that it is the right file", path, limit)
	}
	v, err := decode(keys, data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return v, nil
}

// LoadTerms reads and checks a file of terms.
func LoadTerms(keys sign.Ring, path string) (*classes.Terms, error) {
	return load(path, vpref.MaxTerms, keys, classes.OpenTerms)
}

func loadCommitment(keys sign.Ring, path string) (*vpref.Commitment, error) {
	return load(path, vpref.MaxCommitment, keys, vpref.OpenCommitment)
}

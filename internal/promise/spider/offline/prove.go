package offline

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// ProveOptions say which proof to make.
type ProveOptions struct {
	// Round is the folder that Commit wrote.
	Key, Round string
	Neighbour  uint32
	Within     route.Range
	// Out is a file, or "-" for the writer, or empty for a file in Round.
	Out string
}

// Proved says what Prove wrote.
type Proved struct {
	Neighbour uint32 `json:"neighbour"`
	Covers    string `json:"covers"`
	File      string `json:"file"`
	Bytes     int64  `json:"bytes"`
}

// Prove rebuilds a commitment's tree and writes one neighbour's proof.
func Prove(ctx context.Context, o ProveOptions, stdout io.Writer, say Progress) (*Proved, error) {
	key, err := sign.LoadKey(o.Key)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(o.Round, roundFile)
	saved, err := load(path, maxRound, sign.RingOf(key), openRound)
	if err != nil {
		return nil, err
	}
	_, elector, err := newElector(key, path, saved.promises)
	if err != nil {
		return nil, err
	}
	if _, err := elector.TermsOf(o.Neighbour); err != nil {
		return nil, config.Error{Err: err}
	}
	elector.Options = say.labelling()
	round, err := elector.Rebuild(ctx, saved.state, saved.commitment, saved.seed)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	count := say.counting("proving")
	write := func(w io.Writer) error { return round.Prove(ctx, io.MultiWriter(w, count), o.Neighbour, o.Within, nil) }
	if o.Out == "" {
		o.Out = filepath.Join(o.Round, fmt.Sprintf("AS%d.proof", o.Neighbour))
	}
	if o.Out == "-" {
		err = write(stdout)
	} else {
		err = writeWhole(o.Out, write)
	}
	return &Proved{o.Neighbour, o.Within.String(), o.Out, count.bytes}, err
}

// writeWhole leaves either a whole proof or what was there. It replaces only a proof.
func writeWhole(path string, write func(io.Writer) error) error {
	if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Size() > 0 && !isProof(path)) {
		return config.Errorf("%s exists and is not a proof; give another file, or - for standard output", path)
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".proof-*")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(f.Name())
	if err := errors.Join(write(f), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

func isProof(path string) bool {
	const start = "routeproof spider proof"
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	head, _ := io.ReadAll(io.LimitReader(f, int64(len(start)))) // what was read decides
	return string(head) == start
}

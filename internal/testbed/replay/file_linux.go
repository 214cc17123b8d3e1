package replay

import (
	"bufio"
	"context"
	"errors"
	"os"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// File is Run on files. An empty outPath writes none.
func File(ctx context.Context, inPath, outPath string, o Options) (Result, error) {
	in, err := os.Open(inPath)
	if err != nil {
		return Result{}, err
	}
	defer in.Close()
	if outPath == "" {
		return Run(ctx, in, nil, o)
	}
	source, err := in.Stat()
	if err != nil {
		return Result{}, err
	}
	if target, err := os.Stat(outPath); err == nil && os.SameFile(source, target) {
		return Result{}, config.Errorf("--out names the capture itself; give another file")
	}
	file := &lateFile{path: outPath}
	out := bufio.NewWriter(file)
	result, err := Run(ctx, in, out, o)
	if err == nil || result.Packets > 0 {
		if failed := out.Flush(); !errors.Is(err, failed) {
			err = errors.Join(err, failed)
		}
	}
	if file.file != nil {
		err = errors.Join(err, file.file.Close())
	}
	return result, err
}

// A lateFile is created on the first write, so that a run which fails at once
// leaves an existing file as it was.
type lateFile struct {
	path string
	file *os.File
}

func (f *lateFile) Write(p []byte) (n int, err error) {
	if f.file == nil {
		if f.file, err = os.Create(f.path); err != nil {
			return 0, err
		}
	}
	return f.file.Write(p)
}

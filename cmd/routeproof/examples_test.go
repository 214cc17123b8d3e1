package main

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/examples"
)

// daemonExamples installs the shipped files, and returns those that configure a daemon.
func daemonExamples(t testing.TB) (files []*config.File) {
	newRoot() // defines the daemons
	dir := t.TempDir()
	examples.Install(t, dir)
	for _, path := range Must(filepath.Glob(filepath.Join(dir, "*.toml"))) {
		if file, err := config.Open(path); err == nil {
			files = append(files, file)
		}
	}
	return files
}

var (
	commentedKey = regexp.MustCompile(`(?m)^# (\w+ = |\[)`)
	// A fuzzed file must name no file outside its folder.
	leavesFolder = regexp.MustCompile(`["']\s*/|\.\.|\\`)
)

// FuzzConfiguration takes each daemon's file through decoding and validation.
func FuzzConfiguration(f *testing.F) {
	files := daemonExamples(f)
	for _, file := range files {
		text := strings.ReplaceAll(string(Must(os.ReadFile(file.Path))), `"/`, `"`)
		f.Add(text)
		f.Add(commentedKey.ReplaceAllString(text, "$1"))
	}
	path := filepath.Join(filepath.Dir(files[0].Path), "fuzzed")
	f.Fuzz(func(t *testing.T, text string) {
		Check(t, os.WriteFile(path, []byte(text), 0o600))
		file, err := config.Open(path)
		if err == nil {
			if leavesFolder.Match(Must(config.ReadText(path))) {
				return
			}
			cfg, failed := loadAny(file)
			if err = failed; err == nil && cfg.String() == "" {
				t.Fatal("no summary")
			}
		}
		if err != nil && (!errors.As(err, new(config.Error)) || !strings.Contains(err.Error(), filepath.Dir(path))) {
			t.Fatalf("not a configuration error that names a file: %v", err)
		}
	})
}

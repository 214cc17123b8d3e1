// Package onboard writes the configuration that "init", "enroll" and "verifier
// import" leave behind.
package onboard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/pelletier/go-toml/v2"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// DefaultPath is where a role's daemon looks for its file.
func DefaultPath(role string) string { return "/etc/routeproof/" + role + ".toml" }

func defaultStateDir(role string) string { return "/var/lib/routeproof/" + role }

// quote writes text as a TOML string. Go's escapes are TOML's, but for control characters, which no caller passes.
func quote[T ~string](text T) string { return strconv.Quote(string(text)) }

// An outline is the little of a file that this package needs. The daemon checks the rest.
type outline struct {
	config.Header
	ASN           config.ASN     `toml:"asn"`
	StateDir      string         `toml:"state_dir"`
	Authority     string         `toml:"authority"`
	Address       string         `toml:"address"`
	ReturnAddress config.Addr    `toml:"return_address"`
	Portal        *portal.Access `toml:"portal"`
	Provers       []struct {
		ASN config.ASN `toml:"asn"`
		portal.Access
	} `toml:"prover"`

	path string
	text string
}

func readOutline(path, role string) (*outline, error) {
	f, err := config.Open(path)
	if err != nil {
		return nil, err
	}
	if f.Role != role {
		return nil, config.Errorf("%s configures a %s, and this is for a %s; give that one's file with -c", path, f.Role, role)
	}
	o := &outline{StateDir: defaultStateDir(role), path: path, text: string(f.Text)}
	if toml.Unmarshal(f.Text, o) != nil {
		return nil, config.Errorf("%s has a mistake; routeproof check-config names it", path)
	}
	return o, nil
}

// A draft is a file that has been written beside its place, and not yet put there.
type draft struct{ temporary, path string }

// newDraft keeps the owner and mode of a file that exists. A new one can be read by its
// group only where the folder hands its own down, as the package's does for the service.
func newDraft(path, text string) (d draft, err error) {
	defer func() {
		if errors.Is(err, fs.ErrPermission) {
			err = fmt.Errorf("%s cannot be written by this user; use sudo, or choose another file with -c", path)
		} else if err != nil {
			err = fmt.Errorf("write %s: %w", path, err)
		}
	}()
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return d, err
	}
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path))
	if err != nil {
		return d, err
	}
	d = draft{f.Name(), path}
	_, err = f.WriteString(text)
	if err = errors.Join(err, inherit(f, path), f.Sync(), f.Close()); err != nil {
		d.discard()
	}
	return d, err
}

func inherit(f *os.File, path string) error {
	var stat syscall.Stat_t
	if syscall.Stat(path, &stat) == nil {
		return errors.Join(f.Chown(int(stat.Uid), int(stat.Gid)), f.Chmod(fs.FileMode(stat.Mode).Perm()))
	}
	if dir, err := os.Stat(filepath.Dir(path)); err == nil && dir.Mode()&fs.ModeSetgid != 0 {
		return f.Chmod(0o640)
	}
	return nil
}

func (d draft) commit() error { return os.Rename(d.temporary, d.path) }

// discard does nothing after commit.
func (d draft) discard() { _ = os.Remove(d.temporary) }

func write(path, text string) error {
	d, err := newDraft(path, text)
	if err != nil {
		return err
	}
	defer d.discard()
	return d.commit()
}

// withTable drafts the file with a table at its end.
func (o *outline) withTable(table string) (draft, error) {
	text := o.text
	if text != "" && text[len(text)-1] != '\n' {
		text += "\n"
	}
	if text += "\n" + table; toml.Unmarshal([]byte(text), new(outline)) != nil {
		return draft{}, config.Errorf("%s lists its provers inline, so no table can be added; write each as a [[prover]] table", o.path)
	}
	return newDraft(o.path, text)
}

// access returns what the file says about the portal of an AS, or nil.
func (o *outline) access(asn uint32) *portal.Access {
	for _, p := range o.Provers {
		if uint32(p.ASN) == asn {
			return &p.Access
		}
	}
	return o.Portal
}

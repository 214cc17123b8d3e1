package config

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// formatVersion is the newest configuration format that this build reads.
const formatVersion = 1

// The roles that a file can configure.
const (
	Verifier    = "verifier"
	Prover      = "prover"
	SetupServer = "setup-server"

	Spider        = "spider"
	SixpackServer = "sixpack-server"
	SixpackMember = "sixpack-member"
)

// commands run the daemon of each role.
var commands = map[string]string{
	Verifier: "verifier run", Prover: "prover run", SetupServer: "setup-server run",
	Spider: "spider run", SixpackServer: "sixpack server", SixpackMember: "sixpack member",
}

// Header is what every configuration file begins with.
type Header struct {
	Role    Word `toml:"role"`
	Version int  `toml:"version"`
}

// A File is a configuration file that has been read but not yet decoded.
type File struct {
	Path string
	Role string
	// Text is what ReadText gave.
	Text []byte
}

// Open reads a file and its header.
func Open(path string) (*File, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

func parse(path string, text []byte) (*File, error) {
	f := &File{Path: path, Text: text}
	header := Header{Version: formatVersion}
	if err := toml.Unmarshal(text, &header); err != nil {
		return nil, f.syntaxError(err)
	}
	f.Role = strings.ToLower(trim([]byte(header.Role)))
	switch {
	case header.Version < 1 || header.Version > formatVersion:
		return nil, Errorf("%s: version is %d, and this build reads version %d; correct it, or upgrade routeproof", path, header.Version, formatVersion)
	case commands[f.Role] == "":
		return nil, Errorf("%s: role is %q; begin the file with role = one of %q", path, f.Role, slices.Sorted(maps.Keys(commands)))
	}
	return f, nil
}

// Load decodes the file of a role into v, which holds the defaults. Its type
// must embed Header. An unknown key is an error.
func Load[T any](path, role string, v *T) (*Checker, error) {
	f, err := Open(path)
	if err != nil {
		return nil, err
	}
	if f.Role != role {
		return nil, Errorf("%s configures a %s, not a %s; run \"routeproof %s\", or give another file", path, f.Role, role, commands[f.Role])
	}
	return &Checker{path: path}, Decode(path, f.Text, v)
}

// Decode reads strict TOML into v, whether or not it has a role. The text comes
// from ReadText, and name stands for it in errors.
func Decode[T any](name string, text []byte, v *T) error {
	f := &File{Path: name, Text: text}
	err := toml.NewDecoder(bytes.NewReader(f.Text)).DisallowUnknownFields().EnableUnmarshalerInterface().Decode(v)
	var unknown *toml.StrictMissingError
	if errors.As(err, &unknown) {
		line, _ := unknown.Errors[0].Position()
		return Errorf("%s:%d: %s", f.Path, line, unknownKey(unknown.Errors[0].Key(), knownKeys(reflect.TypeFor[T](), "")))
	}
	if err == nil {
		err = normalize(reflect.ValueOf(v).Elem())
	}
	if err != nil {
		return f.syntaxError(err)
	}
	return nil
}

// normalize runs UnmarshalText on string types, which the decoder fills directly.
func normalize(v reflect.Value) (err error) {
	if !v.CanSet() {
		return nil
	}
	switch v.Kind() {
	case reflect.String:
		if u, ok := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr()); ok && v.Len() > 0 {
			return u.UnmarshalText([]byte(v.String()))
		}
	case reflect.Struct:
		for i := 0; i < v.NumField() && err == nil; i++ {
			err = normalize(v.Field(i))
		}
	case reflect.Slice:
		for i := 0; i < v.Len() && err == nil; i++ {
			err = normalize(v.Index(i))
		}
	default:
	}
	return err
}

// valueError finds the line for an error that begins with a quoted value, where
// the decoder gives no position.
func (f *File) valueError(message string) error {
	if quoted, err := strconv.QuotedPrefix(message); err == nil {
		want := strings.Trim(quoted, `"`)
		for i, line := range strings.Split(string(f.Text), "\n") {
			line, _, _ = strings.Cut(line, "#")
			if key, value, ok := strings.Cut(line, "="); ok && strings.Trim(strings.TrimSpace(value), `"'`) == want {
				return Errorf("%s:%d: %s: %s", f.Path, i+1, strings.TrimSpace(key), message)
			}
		}
	}
	return Errorf("%s: %s", f.Path, message)
}

var typeMismatch = regexp.MustCompile(`cannot (?:decode|store) (?:TOML |a |an )?([a-z ]+?) (?:into|in) .*?(\S+)$`)

var outOfRange = regexp.MustCompile(`value (\S+) cannot be stored in (\S+)$`)

func (f *File) syntaxError(err error) error {
	var at *toml.DecodeError
	if !errors.As(err, &at) {
		return f.valueError(strings.TrimPrefix(err.Error(), "toml: "))
	}
	line, _ := at.Position()
	message := strings.TrimPrefix(at.Error(), "toml: ")
	if m := typeMismatch.FindStringSubmatch(message); m != nil {
		message = fmt.Sprintf("want %s, not this %s", describeType(m[2]), m[1])
	}
	if m := outOfRange.FindStringSubmatch(message); m != nil {
		message = fmt.Sprintf("%s is out of range; want %s", m[1], describeType(m[2]))
	}
	if strings.Contains(message, "invalid UTF-8") {
		return Errorf("%s:%d: this line is in a legacy code page; save the file as UTF-8", f.Path, line)
	}
	if key := at.Key(); len(key) > 0 {
		return Errorf("%s:%d: %s: %s", f.Path, line, strings.Join(key, "."), message)
	}
	return Errorf("%s:%d: %s; check the line's TOML syntax (text goes in straight quotes)", f.Path, line, message)
}

func describeType(name string) string {
	switch {
	case strings.HasPrefix(name, "[]"), name == "slice":
		return "a list in [brackets], or a [[double-bracketed]] table"
	case strings.Contains(name, "ASN"):
		return `an AS number such as 64496, "AS64496" or "1.10"`
	case strings.Contains(name, "int"):
		return "a whole number"
	case strings.Contains(name, "float"):
		return "a number"
	case name == "bool":
		return "true or false"
	}
	return "text in quotes, or a [table]"
}

// A Checker validates decoded values, and keeps the first problem.
type Checker struct {
	path string
	err  error
}

// Require records a problem unless ok.
func (c *Checker) Require(ok bool, format string, args ...any) {
	if !ok && c.err == nil {
		c.err = Errorf("%s: %w", c.path, fmt.Errorf(format, args...))
	}
}

// Between requires low <= value <= high.
func Between[T ~int | ~int64 | ~float64](c *Checker, key string, value, low, high T) {
	c.Require(value >= low && value <= high, "%s is %v; give a value from %v to %v", key, value, low, high)
}

// Path requires a path, and resolves it against the folder of the file.
func (c *Checker) Path(key string, path Text) string {
	c.Require(path != "", "%s is missing; give a path", key)
	return Resolve(c.path, string(path))
}

// Resolve returns where a path in a file leads.
func Resolve(file, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(file), path)
}

// Err is the first problem.
func (c *Checker) Err() error { return c.err }

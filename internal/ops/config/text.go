// Package config reads configuration files: it decodes text as people save it,
// parses strict TOML, and words the errors.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxFileSize is the limit on a configuration, certificate or key file.
const MaxFileSize = 4 << 20

// An Error is a mistake in what the user gave us, rather than a failure to do the work.
type Error struct{ Err error }

func (e Error) Error() string { return e.Err.Error() }
func (e Error) Unwrap() error { return e.Err }

// Errorf returns an Error.
func Errorf(format string, args ...any) error { return Error{fmt.Errorf(format, args...)} }

// ReadText returns a file as UTF-8 with LF line ends, however it was saved.
func ReadText(path string) ([]byte, error) {
	raw, err := readAtMost(path, MaxFileSize+1)
	var pathError *fs.PathError
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, Errorf("%s does not exist; check the path", path)
	case errors.Is(err, fs.ErrPermission):
		return nil, Errorf("%s cannot be read by this user; use sudo, or change the file's owner", path)
	case errors.As(err, &pathError):
		return nil, Errorf("read %s: %w", path, pathError.Err)
	case err != nil:
		return nil, Errorf("read %s: %w", path, err)
	case len(raw) > MaxFileSize:
		return nil, Errorf("%s is larger than the limit of %d MiB; check that it is the right file", path, MaxFileSize>>20)
	}
	text, err := DecodeText(raw)
	if err != nil {
		return nil, Errorf("%s %w", path, err)
	}
	return text, nil
}

func readAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}

// DecodeText is ReadText for bytes that are at hand. Its error lacks a subject.
func DecodeText(raw []byte) ([]byte, error) {
	text, err := detect(raw).NewDecoder().Bytes(raw)
	text = bytes.TrimRight(bytes.TrimPrefix(text, []byte("\ufeff")), "\x1a")
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("is not a text file; check that it is the right one")
	}
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	// No-break spaces come with text pasted from a web page.
	return bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")), nil
}

// detect relies on our files starting with an ASCII character or a byte-order mark.
func detect(raw []byte) encoding.Encoding {
	starts := func(s string) bool { return bytes.HasPrefix(raw, []byte(s)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), len(raw) > 1 && raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), len(raw) > 1 && raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case !utf8.Valid(raw) && onlyCommentsAreForeign(raw):
		return charmap.Windows1252
	}
	return encoding.Nop
}

// onlyCommentsAreForeign reports whether guessing the code page can do no harm.
func onlyCommentsAreForeign(raw []byte) bool {
	for line := range bytes.Lines(raw) {
		code, _, _ := bytes.Cut(line, []byte("#"))
		if bytes.ContainsFunc(code, func(r rune) bool { return r >= utf8.RuneSelf }) || bytes.Count(code, []byte(`"`))%2 == 1 {
			return false
		}
	}
	return true
}

package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

type sample struct {
	Header
	ASN   ASN      `toml:"asn"`
	Hold  Duration `toml:"hold"`
	Rate  float64  `toml:"probe_rate"`
	Dir   Text     `toml:"state_dir"`
	Until Time     `toml:"until"`
	On    Listen   `toml:"listen"`
	Route []struct {
		Prefix Prefix `toml:"prefix"`
		Path   []ASN  `toml:"as_path"`
		Via    Addr   `toml:"via"`
		MAC    MAC    `toml:"mac"`
	} `toml:"route"`
}

const clean = `role = "verifier" # Zürich
asn = 65546
hold = "5s"
probe_rate = 10
state_dir = "state"
until = 2030-01-31T08:00:00Z
[[route]]
prefix = "198.51.100.0/24"
as_path = [64497, 64498]
`

func load(t *testing.T, text string) (s sample, err error) {
	path := filepath.Join(t.TempDir(), "a.toml")
	Check(t, os.WriteFile(path, []byte(text), 0o600))
	_, err = Load(path, Verifier, &s)
	return s, err
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := Must(load(t, clean))
	if want.ASN != 65546 || want.Hold.Duration != 5*time.Second || want.Rate != 10 || want.Route[0].Path[1] != 64498 {
		t.Fatalf("%+v", want)
	}
	in := func(e encoding.Encoding) string { return Must(e.NewEncoder().String(clean)) }
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"BOM":             "\ufeff" + clean,
		"UTF-16LE":        in(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE no BOM": in(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"Windows-1252":    in(charmap.Windows1252),
		"CRLF":            with("\n", "\r\n"),
		"CR":              with("\n", "\r"),
		"letter case":     with("role", "Role", "verifier", "VERIFIER", "[[route", "[[Route", "5s", "5S"),
		"stray spaces":    with(` "`, "\u00a0\" ", "\"\n", " \" \n", "5s", "5 s"),
		"a quoted time":   with("2030-01-31T08:00:00Z", `"2030-01-31 08:00"`),
		"bare asdot":      with("65546", "1.10"),
		"AS forms":        with("65546", `"1.10"`, "64497", `"AS64497"`, "64498", `"as 64498"`),
	} {
		if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestErrorsNameTheLineAndTheFix(t *testing.T) {
	for _, c := range [][3]string{
		{"probe_rate", "probe_rat", `:4: unknown key "probe_rat"; the nearest known key is "probe_rate"`},
		{"as_path", "aspath", `:9: unknown key "route.aspath"; the nearest known key is "route.as_path"`},
		{"as_path = [64497, 64498]", "hold = '1s'", `move hold above the first [table]`},
		{`"5s"`, "5", `:3: hold: "5" is not a duration`},
		{"65546", `"AS4294967296"`, `:2: asn: "AS4294967296" is not an AS number`},
		{"65546", "AS65546", `:2: `},
		{"0/24", "7/24", `did you mean "198.51.100.0/24"?`},
		{"198.51.100.0/24", "2001:db8::/129", "is not a prefix"},
		{"198.51.100.0/24", "::ffff:198.51.100.0/120", "is not a prefix"},
		{"198.51.100.0/24", "2001:DB8::1/32", `did you mean "2001:db8::/32"`},
		{"= 10", `= "fast"`, ":4: probe_rate: want a number, not this string"},
		{"[64497, 64498]", "64497", ":9: route.as_path: want a list"},
		{`"verifier"`, `"prover"`, "configures a prover, not a verifier"},
		{`role = "verifier"`, "", "begin the file with role ="},
		{"asn =", "version = 2\nasn =", "upgrade routeproof"},
		{`"state"`, "\"st\xe4te\"", ":5: this line is in a legacy code page; save the file as UTF-8"},
		{"65546", "4294967296", `:2: asn: 4294967296 is out of range; want an AS number`},
		{"Zürich", "\x00", "is not a text file"},
		{"Zürich", strings.Repeat("x", MaxFileSize), "larger than the limit of 4 MiB"},
	} {
		_, err := load(t, strings.Replace(clean, c[0], c[1], 1))
		if !errors.As(err, new(Error)) || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%.20q: got %v, want %s", c[1], err, c[2])
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add([]byte(clean + "via = '192.0.2.1'\nmac = '0000.5e00.5301'"))
	f.Add([]byte("\xff\xfer\x00o\x00"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := DecodeText(raw)
		if err != nil {
			return
		}
		file, err := parse("a.toml", text)
		if err == nil {
			err = Decode(file.Path, file.Text, new(sample))
		}
		if err != nil && !strings.HasPrefix(err.Error(), "a.toml:") {
			t.Fatalf("the error does not name the file: %v", err)
		}
	})
}

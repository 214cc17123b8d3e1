package recorder

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func example(t *testing.T) (text string, load func([]byte) (*Config, error)) {
	dir := t.TempDir()
	promise := "elector = 64500\nproducers = [64501]\n[[class]]\nname = \"any\"\notherwise = true\n[[promise]]\nto = [64502]\nprefer = [\"any > null\"]\n"
	for name, head := range map[string]string{"good": "", "hasty": "window = \"1s\"\n", "ams": "point = \"ams\"\n"} {
		Check(t, os.WriteFile(filepath.Join(dir, name), []byte(head+promise), 0o600))
	}
	return string(Must(os.ReadFile(filepath.Join(Root(t), "packaging", "config", "spider.toml")))), func(data []byte) (*Config, error) {
		Check(t, os.WriteFile(filepath.Join(dir, "spider.toml"), data, 0o600))
		return LoadConfig(filepath.Join(dir, "spider.toml"))
	}
}

func TestBadConfigurationsSayWhy(t *testing.T) {
	text, load := example(t)
	const top, table = "asn = 64500", "[verify]"
	for _, c := range [][3]string{
		{top, "", "asn is missing"},
		{top, "asn = 64499\npromise = \"good\"", "64500"},
		{top, top + "\npromise = \"hasty\"", "live routes need at least 3s"},
		{top, top + "\npromise = \"ams\"", "give both files the same point"},
		{top, top + "\npromise = \"absent\"", "absent"},
		{top, top + "\ngraph = \"good\"", "good:"},
		{top, top + "\ninterval = \"10ms\"", "interval is 10ms"},
		{top, top + "\npoint = \"a b\"", "letters, digits"},
		{top, top + "\nretension = \"1h\"", "retention"},
		{"192.0.2.10:8179", "https://example.net", "give a host or address"},
		{`shows = "received"`, "", "shows is"},
		{`shows = "received"`, `shows = "sent"`, "is BMP"},
		{`type = "bmp"`, `type = "mrt"`, "follows live routes"},
		{"neighbor = 64501", "", "has no neighbor"},
		{"neighbor = 64501", "neighbor = 64501\nlocal_asn = 64500", "is iBGP"},
		{"neighbor = 64501", "neighbor = 64501\nhold_time = \"90s\"", "the window allows 30s"},
		{"type = \"bmp\"\nshows = \"received\"\nallow = [\"127.0.0.1\"]", "type = \"bgp\"\nshows = \"received\"\nneighbor = 64502\npeer = \"192.0.2.1\"", "no feed shows the routes from AS64501"},
		{table, "[[neighbor]]\nasn = 64501\naddress = \"::1\"\npublic_key = \"" + strings.TrimSpace(sign.Generate(1).PublicLine()) + "\"\n" + table, "not the key of AS64501"},
		{table, "[[neighbor]]\nasn = 64501\n[[neighbor]]\nasn = 64501\n" + table, "appears twice"},
		{table, table + "\nevery = \"1ms\"", "verify.every"},
	} {
		_, err := load([]byte(strings.Replace(text, c[0], c[1], 1)))
		if !errors.As(err, new(config.Error)) || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("with %q: got %v; want %q", c[1], err, c[2])
		}
	}
}

func TestConfigurationAsPeopleSaveIt(t *testing.T) {
	text, load := example(t)
	want, wide := Must(load([]byte(text))), []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, data := range map[string][]byte{
		"BOM and CRLF": []byte("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")),
		"UTF-16":       wide,
		"loosely":      []byte(strings.NewReplacer(`"sent"`, `" Sent "`, "64501", `"as64501"`, `"192.0.2.10:8179"`, `" 192.0.2.10 "`).Replace(text)),
	} {
		if got, err := load(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzRequests(f *testing.F) {
	key := sign.FromSeed(1, [32]byte{})
	keys := sign.RingOf(key)
	tagged := routelog.Tagged{Kind: bitproof.Scheme.Name, Data: key.Sign("commitment", append([]byte{0, 1}, make([]byte, 64)...))}
	f.Add(append(tagged.Append(nil), 0, 255))
	f.Add(routelog.EncodeTagged(tagged))
	f.Fuzz(func(t *testing.T, body []byte) {
		if s, err := request.ReadSubject(keys, body); err == nil && !bytes.Equal(s.Encode(), body) {
			t.Error("a subject has two encodings")
		}
		_, _ = request.ReadChallenge(keys, body)
		_, _ = routelog.OpenTerms(sign.Trusted{}, body, 1, 2, "")
	})
}

package portal

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestAddresses(t *testing.T) {
	for text, want := range map[string]Address{
		"Portal.Example.NET.\r\n": "portal.example.net:8443", "https://portal.example.net/": "portal.example.net:443", "203.0.113.5:443": "203.0.113.5:443",
		"2001:db8::5": "[2001:db8::5]:8443", "[2001:db8::5]": "[2001:db8::5]:8443", "https://[2001:db8::5]:1": "[2001:db8::5]:1",
		"": "", "0.0.0.0": "", ":8443": "", "http://a.example": "", "a.example/path": "", "a.example:65536": "", "203.0.113": "", "fe80::1%eth0": "", "a\"\nb": "", "user@a.example": "",
	} {
		var got Address
		if err := got.UnmarshalText([]byte(text)); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: %q, %v", text, got, err)
		}
	}
}

var (
	sampleTerms = Terms{ASN: 64498, Sampling: 0.5, ReplyDelayMS: 2500}
	sampleGrant = protocol.Grant{
		Version: 1, ID: protocol.GrantID{1}, Generation: 7, Random: protocol.Key{2}, Seed: protocol.Key{0xab}, Count: 1000, Prover: 64498, Predecessor: 64497,
		ReturnPrefix: netip.MustParsePrefix("192.0.2.1/32"), Expires: time.Unix(2e9, 0).UTC(),
	}
	sampleFile = Must(EncodeSecrets(sampleTerms, []protocol.Grant{sampleGrant}))
)

func TestAFileOfSecretsReadsHoweverItWasSaved(t *testing.T) {
	if !bytes.Equal(sampleFile, Must(os.ReadFile("testdata/secrets1.json"))) {
		t.Errorf("the format changed:\n%s", sampleFile)
	}
	var compact bytes.Buffer
	Check(t, json.Compact(&compact, sampleFile))
	windows := Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(bytes.ReplaceAll(sampleFile, []byte("\n"), []byte("\r\n"))))
	path := filepath.Join(t.TempDir(), "secrets.json")
	for _, data := range [][]byte{sampleFile, compact.Bytes(), windows, bytes.ToUpper(sampleFile)} {
		Check(t, os.WriteFile(path, data, 0o600))
		if s, err := ReadSecrets(path); err != nil || s.Terms != sampleTerms || !slices.Equal(s.Grants, []protocol.Grant{sampleGrant}) {
			t.Errorf("%.40q: %+v, %v", data, s, err)
		}
	}
}

func TestADamagedFileOfSecretsIsRefusedWithoutQuotingIt(t *testing.T) {
	for _, c := range [][3]string{
		{`"ab00`, `"ac00`, "changed or damaged"}, {`"ab00`, `"xb00`, "changed or damaged"}, {"1000", "2000", "changed or damaged"}, {"0.5", "1", "changed or damaged"},
		{`"format": 1`, `"format": 2`, "upgrade routeproof"}, {"\n}", "", "not a whole file"},
	} {
		if _, err := parseSecrets(bytes.Replace(sampleFile, []byte(c[0]), []byte(c[1]), 1)); err == nil || !strings.Contains(err.Error(), c[2]) || strings.Contains(err.Error(), "b00") {
			t.Errorf("%q: %v", c, err)
		}
	}
}

func FuzzParseSecrets(f *testing.F) {
	f.Add(sampleFile)
	f.Fuzz(func(t *testing.T, text []byte) {
		if s, err := parseSecrets(text); err == nil {
			Must(parseSecrets(Must(EncodeSecrets(s.Terms, s.Grants))))
			Check(t, s.Grants[0].Validate())
		}
	})
}

func FuzzTypedValues(f *testing.F) {
	for _, seed := range []string{"https://[2001:db8::5]:1", "a.example", "192.0.2.0/24; 2001:db8::1", "AS 1, as1.10"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var a, again Address
		if a.UnmarshalText([]byte(text)) == nil && (!validURL(a.URL()) || again.UnmarshalText([]byte(a)) != nil || again != a) {
			t.Errorf("%q became %q", a, again)
		}
		if all, err := ParsePrefixes(text); err == nil && !slices.Equal(Must(ParsePrefixes(all.String())), all) {
			t.Errorf("%v changed", all)
		}
		if all, err := ParseASNs(text); err == nil && slices.Contains(all, 0) {
			t.Errorf("%v", all)
		}
	})
}

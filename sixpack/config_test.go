package sixpack

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// loadChanged loads a shipped example, with one change.
func loadChanged(t *testing.T, role, old, changed string) error {
	dir, text := t.TempDir(), string(Must(os.ReadFile(filepath.Join(Root(t), "packaging", "config", role+".toml"))))
	id, _, err := pki.EnsureParty(filepath.Join(dir, role+".key"))
	if Check(t, err); !strings.Contains(text, old) {
		t.Fatalf("the example has no %q", old)
	}
	path := filepath.Join(dir, "changed.toml")
	Check(t, os.WriteFile(path, []byte(strings.Replace(text, old, strings.ReplaceAll(changed, "OWN", id.Pin().String()), 1)), 0o600))
	if role == config.SixpackServer {
		_, err = LoadServerConfig(path)
	} else {
		_, err = LoadMemberConfig(path)
	}
	return err
}

func TestConfigurationErrorsNameTheCause(t *testing.T) {
	const server, member = config.SixpackServer, config.SixpackMember
	a, two := strings.Repeat("a", 64), strings.Repeat("2", 64)
	for _, c := range []struct{ role, old, changed, want string }{
		{server, a, " " + strings.Repeat("AA:", 31) + "AA ", ""},
		{server, "number = 1", "", "give 1 for the exchange's server"},
		{server, "number = 1", "number = 2", "peer.address is missing"},
		{server, "\n# address = \"rs1.example.net\"", "\naddress = \"https://rs1\"", "is not a host"},
		{server, a, "aa", "64 hexadecimal digits"},
		{server, a, two, "member as64496 has the same key as peer"},
		{server, two, "OWN", "this server has the same key as peer"},
		{server, "asn = 64497", "asn = 64496", "two members are named as64496"},
		{server, "192.0.2.2", "192.0.2.1", "also given to AS64496"},
		{server, `addresses = ["192.0.2.2", "2001:db8::2"]`, "", "give 1 to 16 addresses"},
		{server, `# name = "as64496"`, `name = "a b"`, "use up to 63 letters"},
		{server, "# [port_load]", "[port_load]\nprometheus = \"localhost:9090\"", "is not an address such as"},
		{server, "# [port_load]", "[port_load]\nfile = \"f\"\nprometheus = \"http://h\"", "give one"},
		{server, `"sixpack-server.key"`, `"changed.toml"`, "holds no Ed25519 key"},
		{member, `# mode = "best"`, `mode = " ALL "`, ""},
		{member, `# mode = "best"`, `mode = "fast"`, `mode is "fast"`},
		{member, "exchange_asn = 64500", "", "exchange_asn is missing"},
		{member, strings.Repeat("1", 64), two, "server2 has the same key as server1"},
		{member, `"sixpack-member.key"`, `"absent.key"`, "routeproof sixpack keygen"},
		{member, `# default = "allow"`, `default = "permit"`, `give "allow" or "deny"`},
		{member, "# [[export.rule]]", "[[export.rule]]\npeers = [\"AS1\"]\naction = \" Deny\"", ""},
		{member, "# [[export.rule]]", "[[export.rule]]\npeers = []\naction = \"deny\"", "peers is empty"},
		{member, "# [[export.rule]]", "[[export.rule]]\npeer = [1]\naction = \"deny\"", `peers`},
		{member, "# [[export.rule]]", "[[export.rule]]\nprefixes = [\"2001:db8::1/32\"]", "host bits"},
		{member, "# [[rank.rule]]", "[[rank.rule]]\nas_path = \"[= * 64511 =]\"", "not a regular expression"},
		{member, "# [[rank.rule]]", "[[rank.rule]]\nas_path = \"_1_\"", "either local_pref or reject"},
	} {
		err := loadChanged(t, c.role, c.old, c.changed)
		if c.want == "" && err != nil || c.want != "" && (!errors.As(err, new(config.Error)) || !strings.Contains(err.Error(), c.want)) {
			t.Errorf("%q: want %q, got %v", c.changed, c.want, err)
		}
	}
}

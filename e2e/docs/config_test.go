package docs

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/examples"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// loadConfig returns a loader for a role's file. A snippet that names no role is a
// fragment: its top-level keys and tables replace those of the package's example.
func loadConfig(role string) loader {
	return func(t *testing.T, snippet string) error {
		dir := siteFiles(t)
		snippet = strings.ReplaceAll(snippet, "/var/lib/routeproof/"+role, dir)
		var fragment, example map[string]any
		if err := toml.Unmarshal([]byte(snippet), &fragment); err != nil {
			return err
		}
		if fragment["role"] == nil {
			Check(t, toml.Unmarshal(Must(os.ReadFile(filepath.Join(dir, role+".toml"))), &example))
			maps.Copy(example, fragment)
			snippet = string(Must(toml.Marshal(example)))
		}
		return run(t, Binary(), "check-config", Write(t, dir, role+".toml", snippet))
	}
}

// siteFiles returns a folder with the package's examples, and the files that they and the snippets name.
func siteFiles(t *testing.T) string {
	dir := t.TempDir()
	examples.Install(t, dir)
	client := Must(Must(pki.NewAuthority("ca", time.Hour)).IssueClient("as64496", time.Hour))
	Write(t, dir, "identity-as64498.pem", string(Must(client.Bundle())))
	Check(t, os.Link(filepath.Join(dir, "portal.crt"), filepath.Join(dir, "fullchain.pem")))
	Check(t, os.Link(filepath.Join(dir, "portal.key"), filepath.Join(dir, "privkey.pem")))
	Write(t, dir, "policy.pvr", "elector 64500\npromise minimum(64501, 64502) to 64510\nallow needed\n")
	return dir
}

func TestReferenceHasEveryKey(t *testing.T) {
	tree := sourceTree(t)
	var words []string
	for _, name := range []string{"docs/reference/configuration.md", "docs/reference/promises.md"} {
		words = append(words, regexp.MustCompile(`\w+`).FindAllString(strings.Join(readPage(t, tree, name).spans(), " "), -1)...)
	}
	tag, found := regexp.MustCompile(`toml:"(\w+)`), false
	for _, name := range files(t, tree) {
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			continue
		}
		for _, m := range tag.FindAllSubmatch(Must(fs.ReadFile(tree, name)), -1) {
			if found = true; !slices.Contains(words, string(m[1])) {
				t.Errorf("%s has the key %s, which the reference does not name", name, m[1])
			}
		}
	}
	if !found {
		t.Error("found no keys in the source")
	}
}

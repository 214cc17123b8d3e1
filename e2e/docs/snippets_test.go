package docs

import (
	"encoding/json"
	"fmt"
	"maps"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
)

// A loader gives a snippet to the program that reads it, and returns that program's complaint.
type loader func(t *testing.T, snippet string) error

// languages are all that a fenced block may have. Each has a mistake that its loader must refuse.
var languages = map[string]struct {
	load             loader
	mistake, refusal string
}{
	"sh":                  {loadShell, "sudo bin/routeproof lab up \\\n  --no-trafic", "no flag --no-trafic"},
	"text":                {loadText, "neighbor 192.0.2.1 remote-as 64500", "looks like"},
	"frr":                 {loadFRR, "router bgp 64496\n neighbor 192.0.2.2 passive", "remote-as"},
	"bird":                {loadBIRD, "protocol bgp { local as 64496; neighbor 192.0.2.2 as 64497; ipv4 { export filter gone; }; }", "syntax error"},
	"nft":                 {loadNftables, "insert rule inet filter inbound accept", "inbound"},
	"yaml prometheus":     {loadPrometheus, "rule_files: [/usr/share/routeproof/monitoring/gone.yml]", "gone.yml"},
	"json status":         {loadJSON[status.Status], `{"routes": [{"path": []}]}`, `unknown field "path"`},
	"json alert":          {loadJSON[status.Alert], `{"suspects": "64497"}`, "cannot unmarshal"},
	"pvr":                 {loadWith("routeproof", "pvr", "check"), "elector 64500\npromise least(all) to 64510", "least"},
	"toml promises":       {loadWith("routeproof", "spider", "promise", "check"), "electer = 64500", "electer"},
	"toml verifier":       {loadConfig("verifier"), "[verdict]\nhold = \"1s\"", "hold"},
	"toml prover":         {loadConfig("prover"), "[[ingress]]\ninterface = \"eth0\"", "neighbor"},
	"toml setup-server":   {loadConfig("setup-server"), "cert = \"gone.pem\"", "gone.pem"},
	"toml spider":         {loadConfig("spider"), "graph = \"gone.pvr\"", "gone.pvr"},
	"toml sixpack-server": {loadConfig("sixpack-server"), "number = 3", "number"},
	"toml sixpack-member": {loadConfig("sixpack-member"), "[[rank.rule]]\nlocalpref = 50", "localpref"},
}

func TestSnippetsLoad(t *testing.T) {
	used := map[string]bool{}
	for _, p := range pages(t, sourceTree(t)) {
		for _, b := range p.blocks {
			used[b.language] = true
			t.Run(fmt.Sprint(p.path, ":", b.line), func(t *testing.T) {
				language, known := languages[b.language]
				if !known {
					t.Fatalf("the block's language is %q; give one of %q, or add a loader", b.language, slices.Sorted(maps.Keys(languages)))
				}
				if err := language.load(t, b.text); err != nil {
					t.Errorf("%v\nin:\n%s", err, b.text)
				}
			})
		}
	}
	for name := range languages {
		if !used[name] {
			t.Errorf("no block has the language %q; remove its loader", name)
		}
	}
}

func TestLoadersRefuseMistakes(t *testing.T) {
	for name, language := range languages {
		t.Run(name, func(t *testing.T) {
			if err := language.load(t, language.mistake+"\n"); err == nil || !strings.Contains(err.Error(), language.refusal) {
				t.Errorf("got %v; want a complaint with %q", err, language.refusal)
			}
		})
	}
}

// run returns a command's output as part of its error.
func run(t *testing.T, command ...string) error {
	if out, err := exec.CommandContext(t.Context(), command[0], command[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", command[0], err, out)
	}
	return nil
}

// loadWith returns a loader that names a file with the snippet at the end of a command.
func loadWith(command ...string) loader {
	return func(t *testing.T, snippet string) error {
		return run(t, slices.Concat(command, []string{Write(t, t.TempDir(), "snippet", snippet)})...)
	}
}

func loadJSON[Document status.Status | status.Alert](_ *testing.T, snippet string) error {
	decoder := json.NewDecoder(strings.NewReader(snippet))
	decoder.DisallowUnknownFields()
	return decoder.Decode(new(Document))
}

var configurationLine = regexp.MustCompile(`(?m)^\s*(router bgp |neighbor |protocol \w+.*\{|\[\[?[a-z_.]+\]|[a-z_]+ = |(sudo )?(bin/)?routeproof [a-z]).*`)

// loadText takes output and diagrams, which no program reads. It keeps the language from hiding other snippets.
func loadText(_ *testing.T, snippet string) error {
	if line := configurationLine.FindString(snippet); line != "" {
		return fmt.Errorf("%q looks like configuration or a command; give the block that language", line)
	}
	return nil
}

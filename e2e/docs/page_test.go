package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A page is a Markdown file, with its fenced blocks taken out of its prose.
type page struct {
	path   string // from the top of the source tree
	prose  string
	blocks []block
}

type block struct {
	line     int
	language string // all that follows the opening fence, such as "toml verifier"
	text     string
}

var (
	fence    = regexp.MustCompile("^(\\s*)(```+|~~~+)(.*)")
	codeSpan = regexp.MustCompile("`([^`]+)`")
)

// parsePage splits a page. A fence that is never closed ends with the page, as in Markdown.
func parsePage(path, text string) page {
	p := page{path: path}
	var prose strings.Builder
	var indent, marker string // of the open fence
	for i, line := range strings.Split(text, "\n") {
		switch m := fence.FindStringSubmatch(line); {
		case marker == "" && m != nil:
			indent, marker = m[1], m[2]
			p.blocks = append(p.blocks, block{line: i + 1, language: strings.TrimSpace(m[3])})
		case marker == "":
			prose.WriteString(line + "\n")
		case strings.TrimSpace(line) == marker:
			marker = ""
		default:
			p.blocks[len(p.blocks)-1].text += strings.TrimPrefix(line, indent) + "\n"
		}
	}
	p.prose = prose.String()
	return p
}

// spans returns the code that stands within the prose.
func (p page) spans() (spans []string) {
	for _, m := range codeSpan.FindAllStringSubmatch(p.prose, -1) {
		spans = append(spans, strings.Join(strings.Fields(m[1]), " "))
	}
	return spans
}

func sourceTree(t *testing.T) fs.FS { return os.DirFS(Root(t)) }

// files lists a tree, without what git and make keep in it.
func files(t *testing.T, tree fs.FS) (names []string) {
	Check(t, fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "bin", "dist"}, name):
			return fs.SkipDir
		case entry.Type().IsRegular():
			names = append(names, name)
		}
		return nil
	}))
	return names
}

func readPage(t *testing.T, tree fs.FS, name string) page {
	text, err := fs.ReadFile(tree, name)
	Check(t, err)
	return parsePage(name, string(text))
}

// pages returns the Markdown files at the top of a tree and under docs.
func pages(t *testing.T, tree fs.FS) (all []page) {
	for _, name := range files(t, tree) {
		if path.Ext(name) == ".md" && (path.Dir(name) == "." || strings.HasPrefix(name, "docs/")) {
			all = append(all, readPage(t, tree, name))
		}
	}
	return all
}

func TestParsePage(t *testing.T) {
	p := parsePage("", "1. Run `a\n   b`.\n\n   ```toml prover\n   # x\n    y\n   ```\n~~~\n```\n")
	want := []block{{4, "toml prover", "# x\n y\n"}, {8, "", "```\n\n"}}
	if !slices.Equal(p.blocks, want) || !slices.Equal(p.spans(), []string{"a b"}) {
		t.Errorf("got the blocks %+v and the spans %q", p.blocks, p.spans())
	}
}

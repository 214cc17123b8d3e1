package docs

import (
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const index = "docs/README.md"

var (
	linkTarget  = regexp.MustCompile(`(?m)\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.+)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
	manualPath  = regexp.MustCompile(`\bdocs/[\w/.-]+\.(md|json|svg|png)\b`)
)

type link struct{ file, anchor string }

// links returns a page's relative links, with paths from the top of the tree.
func (p page) links() (links []link) {
	for _, m := range linkTarget.FindAllStringSubmatch(codeSpan.ReplaceAllString(p.prose, ""), -1) {
		switch file, anchor, _ := strings.Cut(m[1]+m[2], "#"); {
		case file == "":
			links = append(links, link{p.path, anchor})
		case !strings.Contains(file, "://"):
			links = append(links, link{path.Join(path.Dir(p.path), file), anchor})
		}
	}
	return links
}

// anchors names a page's headings as GitHub does.
func (p page) anchors() (anchors []string) {
	seen := map[string]int{}
	for _, m := range heading.FindAllStringSubmatch(p.prose, -1) {
		name := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-")
		if seen[name]++; seen[name] > 1 {
			name = fmt.Sprint(name, "-", seen[name]-1)
		}
		anchors = append(anchors, name)
	}
	return anchors
}

func brokenLinks(t *testing.T, tree fs.FS) (faults []string) {
	for _, p := range pages(t, tree) {
		for _, l := range p.links() {
			if _, err := fs.Stat(tree, l.file); err != nil {
				faults = append(faults, fmt.Sprintf("%s links to %s, which does not exist", p.path, l.file))
			} else if l.anchor != "" && !slices.Contains(readPage(t, tree, l.file).anchors(), l.anchor) {
				faults = append(faults, fmt.Sprintf("%s links to #%s, which is no heading of %s", p.path, l.anchor, l.file))
			}
		}
	}
	return faults
}

func unlistedPages(t *testing.T, tree fs.FS) (faults []string) {
	listed := readPage(t, tree, index).links()
	for _, p := range pages(t, tree) {
		if strings.HasPrefix(p.path, "docs/") && p.path != index && !slices.Contains(listed, link{file: p.path}) {
			faults = append(faults, fmt.Sprintf("%s is not listed in %s", p.path, index))
		}
	}
	return faults
}

// stalePaths finds the files of the manual that are named anywhere, such as in a help text or a unit, and do not exist.
func stalePaths(t *testing.T, tree fs.FS) (faults []string) {
	for _, name := range files(t, tree) {
		if name == "e2e/docs/links_test.go" {
			continue // it names wrong paths on purpose
		}
		for _, named := range manualPath.FindAll(Must(fs.ReadFile(tree, name)), -1) {
			if _, err := fs.Stat(tree, string(named)); err != nil {
				faults = append(faults, fmt.Sprintf("%s names %s, which does not exist", name, named))
			}
		}
	}
	return faults
}

func report(t *testing.T, faults []string) {
	t.Helper()
	for _, fault := range faults {
		t.Error(fault)
	}
}

func TestLinksResolve(t *testing.T)        { report(t, brokenLinks(t, sourceTree(t))) }
func TestIndexListsEveryPage(t *testing.T) { report(t, unlistedPages(t, sourceTree(t))) }
func TestNamedPagesExist(t *testing.T)     { report(t, stalePaths(t, sourceTree(t))) }

func TestWrongReferencesAreFound(t *testing.T) {
	tree := fstest.MapFS{
		index:          {Data: []byte("[a](a.md) [b](a.md#2-whats-ok) [c](a.md#2-whats-ok-1) [d](a.md#code) [e](gone.md) [f](https://example.net/)")},
		"docs/a.md":    {Data: []byte("## 2. What's `ok`\n## 2. What's `ok`\n```sh\n# code\n```\n")},
		"docs/lone.md": {},
		"unit":         {Data: []byte("file:/usr/share/doc/routeproof/docs/old.md, and docs/a.md.")},
	}
	got := slices.Concat(brokenLinks(t, tree), unlistedPages(t, tree), stalePaths(t, tree))
	want := []string{
		"docs/README.md links to #code, which is no heading of docs/a.md",
		"docs/README.md links to docs/gone.md, which does not exist",
		"docs/lone.md is not listed in docs/README.md",
		"unit names docs/old.md, which does not exist",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got:\n%s", strings.Join(got, "\n"))
	}
}

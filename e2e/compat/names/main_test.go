// Package names tests that what each release named is still there: commands, flags,
// configuration keys, JSON fields, HTTP routes and Go names. Every list comes from the
// release itself. These tests run go and git, and need no root.
package names

import (
	"go/ast"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/routeproof/routeproof/e2e/internal/harness"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestMain(m *testing.M) { harness.Main(m) }

const module = "github.com/routeproof/routeproof"

// A tree is the module's packages as they are on Linux, without their tests.
type tree []*packages.Package

var (
	loading sync.Mutex
	loaded  = map[string]tree{}
)

func load(t *testing.T, dir string) tree {
	t.Helper()
	loading.Lock()
	defer loading.Unlock()
	if loaded[dir] == nil {
		all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.LoadSyntax, Env: append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux")}, "./...")
		Check(t, err)
		if packages.PrintErrors(all) > 0 {
			t.Fatalf("the source in %s does not compile", dir)
		}
		loaded[dir] = slices.DeleteFunc(all, func(p *packages.Package) bool { return strings.HasPrefix(p.PkgPath, module+"/e2e") })
	}
	return loaded[dir]
}

// inspect visits every node of a tree's syntax.
func (tr tree) inspect(visit func(*packages.Package, ast.Node)) {
	for _, p := range tr {
		for _, file := range p.Syntax {
			for node := range ast.Preorder(file) {
				visit(p, node)
			}
		}
	}
}

// A set holds facts about a build, each in words that can stand in a failure.
type set map[string]bool

// without returns the facts that another set lacks, in order.
func (s set) without(other set) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s)), func(fact string) bool { return other[fact] })
}

// wantFound keeps a check from passing because its search has stopped finding things.
func wantFound(t *testing.T, what string, found, least int) {
	t.Helper()
	if t.Logf("the release has %d %s", found, what); found < least {
		t.Errorf("found only %d %s in the release, so the search for them is broken", found, what)
	}
}

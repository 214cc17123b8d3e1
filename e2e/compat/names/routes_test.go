package names

import (
	"go/ast"
	"go/constant"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/routeproof/routeproof/e2e/internal/release"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	muxPattern = regexp.MustCompile(`^(GET|POST|PUT|PATCH|DELETE) /\S*$`)
	wildcard   = regexp.MustCompile(`\{\w+\}`)
)

// routes finds the constants that are patterns of a ServeMux, where they are given to one or are keys of a table.
func routes(tr tree) set {
	found := set{}
	tr.inspect(func(p *packages.Package, node ast.Node) {
		var pattern ast.Expr
		switch n := node.(type) {
		case *ast.KeyValueExpr:
			pattern = n.Key
		case *ast.CallExpr:
			if method, ok := n.Fun.(*ast.SelectorExpr); ok && strings.HasPrefix(method.Sel.Name, "Handle") && len(n.Args) == 2 {
				pattern = n.Args[0]
			}
		}
		if v := p.TypesInfo.Types[pattern].Value; v != nil && v.Kind() == constant.String && muxPattern.MatchString(constant.StringVal(v)) {
			found[wildcard.ReplaceAllString(constant.StringVal(v), "{}")] = true
		}
	})
	return found
}

func TestHTTPRoutesRemain(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		old := routes(load(t, r.Source(t)))
		wantFound(t, "routes", len(old), 30)
		for _, gone := range old.without(routes(load(t, Root(t)))) {
			t.Errorf("gone: %s", gone)
		}
	})
}

package names

import (
	"go/ast"
	"go/types"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/routeproof/routeproof/e2e/internal/release"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// addValue adds the path and the kind of each JSON field in a value. within ends a recursive type.
func (s set) addValue(path string, t types.Type, within ...types.Type) {
	t = pointee(t)
	if slices.Contains(within, t) || kind(t) == "" {
		return
	}
	if s[path+": "+kind(t)] = true; kind(t) == "string" {
		return
	}
	within = append(within, t)
	if list, ok := t.Underlying().(interface{ Elem() types.Type }); ok {
		s.addValue(path+"[]", list.Elem(), within...)
	}
	for _, f := range fields(t, "json") {
		if s[path+"."+f.name] = true; !f.optional {
			s[path+"."+f.name+", never left out"] = true
		}
		s.addValue(path+"."+f.name, f.typ, within...)
	}
}

// documents returns the fields of each struct that has a json tag, by its place in the source.
func documents(tr tree) map[string]set {
	all := map[string]set{}
	tr.inspect(func(p *packages.Package, node ast.Node) {
		if s, ok := node.(*ast.StructType); ok && slices.ContainsFunc(s.Fields.List, func(f *ast.Field) bool {
			return f.Tag != nil && strings.Contains(f.Tag.Value, `json:"`)
		}) {
			document := set{}
			document.addValue("", p.TypesInfo.TypeOf(s))
			all[p.Fset.Position(s.Pos()).String()] = document
		}
	})
	return all
}

// A struct may move or take another name, so any one that has all of its fields will do.
func TestJSONFieldsRemain(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		old, now := documents(load(t, r.Source(t))), documents(load(t, Root(t)))
		wantFound(t, "JSON documents", len(old), 100)
		for place, document := range old {
			nearest, missing := "", document.without(nil)
			for candidate, has := range now {
				if lacks := document.without(has); len(lacks) < len(missing) {
					nearest, missing = candidate, lacks
				}
			}
			if len(missing) > 0 {
				t.Errorf("no struct has all the fields of %s; the nearest, %s, lacks %q", place, nearest, missing)
			}
		}
	})
}

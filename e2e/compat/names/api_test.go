package names

import (
	"go/constant"
	"go/token"
	"go/types"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/routeproof/routeproof/e2e/internal/release"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// An apiComparison walks a release's exported names and today's side by side. A caller
// cannot name a type from an internal package, so such a type may move or be renamed.
// What the caller can reach through it must stay.
type apiComparison struct {
	t *testing.T
	// became has the type that each of the module's own has turned into, by its old name.
	became map[string]types.Type
	names  int
}

func (c *apiComparison) objects(path string, old, now types.Object) {
	c.names++
	if now == nil || reflect.TypeOf(now) != reflect.TypeOf(old) {
		c.t.Errorf("%s is gone; it was %s", path, old)
		return
	}
	if was, ok := old.(*types.Const); ok && !constant.Compare(was.Val(), token.EQL, now.(*types.Const).Val()) {
		c.t.Errorf("%s was %s, and is %s", path, was.Val(), now.(*types.Const).Val())
	}
	c.types(path, old.Type(), now.Type())
}

func (c *apiComparison) types(path string, old, now types.Type) {
	if old, now = types.Unalias(old), types.Unalias(now); reflect.TypeOf(old) != reflect.TypeOf(now) || !c.alike(path, old, now) {
		c.t.Errorf("%s had the type %s, and has %s", path, old, now)
	}
}

// alike compares the outside of two types of one kind, and goes on to their parts.
func (c *apiComparison) alike(path string, old, now types.Type) bool {
	switch o := old.(type) {
	case *types.Named:
		return c.named(path, o, now.(*types.Named))
	case *types.Struct:
		c.fields(path, o, now)
		return true
	case *types.Interface:
		c.methods(path, o, now)
		return o.NumMethods() == now.(*types.Interface).NumMethods() // another would break those who implement it
	case *types.Signature:
		n := now.(*types.Signature)
		c.types(path+"(parameter)", o.Params(), n.Params())
		c.types(path+"()", o.Results(), n.Results())
		return o.Variadic() == n.Variadic()
	case *types.Tuple:
		n := now.(*types.Tuple)
		for i := range min(o.Len(), n.Len()) {
			c.types(path, o.At(i).Type(), n.At(i).Type())
		}
		return o.Len() == n.Len()
	case *types.TypeParam:
		return o.Index() == now.(*types.TypeParam).Index()
	case *types.Basic:
		return o.Kind() == now.(*types.Basic).Kind()
	case *types.Map:
		c.types(path, o.Key(), now.(*types.Map).Key())
	case *types.Array:
		if o.Len() != now.(*types.Array).Len() {
			return false
		}
	case *types.Chan:
		if o.Dir() != now.(*types.Chan).Dir() {
			return false
		}
	}
	type container interface{ Elem() types.Type }
	c.types(path, old.(container).Elem(), now.(container).Elem())
	return true
}

func (c *apiComparison) named(path string, old, now *types.Named) bool {
	for i := range min(old.TypeArgs().Len(), now.TypeArgs().Len()) {
		c.types(path, old.TypeArgs().At(i), now.TypeArgs().At(i))
	}
	old, now = old.Origin(), now.Origin()
	if home := old.Obj().Pkg(); home == nil || !strings.HasPrefix(home.Path(), module) {
		return old.String() == now.String()
	}
	if earlier := c.became[old.String()]; earlier != nil {
		return types.Identical(earlier, now)
	}
	c.became[old.String()] = now
	c.types(path, old.Underlying(), now.Underlying())
	c.methods(path, old, now)
	c.methods(path, types.NewPointer(old), types.NewPointer(now))
	return true
}

func (c *apiComparison) methods(path string, old, now types.Type) {
	for m := range types.NewMethodSet(old).Methods() {
		if m.Obj().Exported() {
			found, _, _ := types.LookupFieldOrMethod(now, false, nil, m.Obj().Name())
			c.objects(path+"."+m.Obj().Name(), m.Obj(), found)
		}
	}
}

// fields includes those that an embedded struct with no exported name promotes.
func (c *apiComparison) fields(path string, old *types.Struct, now types.Type) {
	for f := range old.Fields() {
		if inner, ok := pointee(f.Type()).Underlying().(*types.Struct); ok && f.Embedded() && !f.Exported() {
			c.fields(path, inner, now)
		} else if f.Exported() {
			found, _, _ := types.LookupFieldOrMethod(now, true, nil, f.Name())
			c.objects(path+"."+f.Name(), f, found)
		}
	}
}

func TestGoNamesRemain(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		before, today := load(t, r.Source(t)), load(t, Root(t))
		c := apiComparison{t: t, became: map[string]types.Type{}}
		for _, old := range before {
			if old.Name == "main" || slices.Contains(strings.Split(old.PkgPath, "/"), "internal") {
				continue
			}
			i := slices.IndexFunc(today, func(p *packages.Package) bool { return p.PkgPath == old.PkgPath && p.Name == old.Name })
			if i < 0 {
				t.Errorf("the package %s is gone", old.PkgPath)
				continue
			}
			for _, name := range old.Types.Scope().Names() {
				if token.IsExported(name) {
					c.objects(old.Name+"."+name, old.Types.Scope().Lookup(name), today[i].Types.Scope().Lookup(name))
				}
			}
		}
		wantFound(t, "exported names, fields and methods", c.names, 400)
	})
}

package names

import (
	"fmt"
	"go/ast"
	"go/constant"
	"go/types"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/release"
)

// promiseFile stands for the role of the one kind of file that has none.
const promiseFile = "promise file"

// fileTypes finds, by role, the types that config.Load and config.Decode fill.
func fileTypes(tr tree) map[string]types.Type {
	found := map[string]types.Type{}
	tr.inspect(func(p *packages.Package, node ast.Node) {
		if call, ok := node.(*ast.CallExpr); ok {
			switch types.ExprString(call.Fun) {
			case "config.Load":
				found[constant.StringVal(p.TypesInfo.Types[call.Args[1]].Value)] = p.TypesInfo.TypeOf(call.Args[2])
			case "config.Decode":
				found[promiseFile] = p.TypesInfo.TypeOf(call.Args[2])
			}
		}
	})
	return found
}

// settings returns a short TOML text for each key of a table, whose header is given.
func settings(table types.Type, path, header string) (all []string) {
	for _, f := range fields(table, "toml") {
		key := path + f.name
		list, isList := f.typ.Underlying().(*types.Slice)
		switch {
		case isList && isTable(list.Elem()):
			all = append(all, settings(list.Elem(), key+".", header+"[["+key+"]]\n")...)
		case isTable(f.typ):
			all = append(all, settings(f.typ, key+".", header+"["+key+"]\n")...)
		case key != "role":
			value := map[string]string{"array": "[]", "boolean": "true", "number": "1", "string": `"1"`}[kind(f.typ)]
			all = append(all, fmt.Sprintf("%s%s = %s\n", header, f.name, value))
		}
	}
	return all
}

func isTable(t types.Type) bool { return kind(t) == "object" && len(fields(t, "toml")) > 0 }

// Each key is tried alone, so its file is seldom valid. It must fail for another reason than the key.
func TestConfigurationKeysRemain(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		dir, keys, files := t.TempDir(), 0, fileTypes(load(t, r.Source(t)))
		for role, file := range files {
			refuses := func(setting string) (string, bool) {
				args := []string{"check-config", Write(t, dir, "file.toml", fmt.Sprintf("role = %q\n%s", role, setting))}
				if role == promiseFile {
					args = []string{"spider", "promise", "check", Write(t, dir, "file.toml", setting)}
				}
				out, _ := exec.CommandContext(t.Context(), Binary(), args...).CombinedOutput()
				return string(out), strings.Contains(string(out), "unknown key")
			}
			if out, refused := refuses("no_such_key = 1\n"); !refused {
				t.Fatalf("%s: an unknown key cannot be told by its message: %s", role, out)
			}
			for _, setting := range settings(file, "", "") {
				keys++
				if out, refused := refuses(setting); refused {
					t.Errorf("%s: %q is refused: %s", role, setting, out)
				}
			}
		}
		wantFound(t, "kinds of file", len(files), 7)
		wantFound(t, "keys", keys, 200)
	})
}

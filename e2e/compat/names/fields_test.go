package names

import (
	"cmp"
	"go/types"
	"reflect"
	"strings"
)

// A field is one that an encoder sees.
type field struct {
	name     string
	typ      types.Type
	optional bool
}

func pointee(t types.Type) types.Type {
	if p, ok := t.Underlying().(*types.Pointer); ok {
		return p.Elem()
	}
	return t
}

// fields lists those of a struct for an encoding, json or toml, with the embedded structs spread out.
func fields(t types.Type, encoding string) (all []field) {
	s, ok := pointee(t).Underlying().(*types.Struct)
	for i := 0; ok && i < s.NumFields(); i++ {
		f := s.Field(i)
		name, options, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get(encoding), ",")
		switch {
		case f.Embedded() && name == "" && kind(f.Type()) == "object":
			all = append(all, fields(f.Type(), encoding)...)
		case f.Exported() && name != "-":
			typ := pointee(f.Type())
			if strings.Contains(options, "string") {
				typ = types.Typ[types.String]
			}
			all = append(all, field{cmp.Or(name, f.Name()), typ, strings.Contains(options, "omit")})
		}
	}
	return all
}

// kind names a type as JSON would. It is empty where the type does not tell.
func kind(t types.Type) string {
	t = pointee(t)
	for _, method := range []string{"MarshalText", "UnmarshalText"} {
		if found, _, _ := types.LookupFieldOrMethod(t, true, nil, method); found != nil {
			return "string"
		}
	}
	switch u := t.Underlying().(type) {
	case *types.Struct, *types.Map:
		return "object"
	case *types.Slice, *types.Array:
		return "array"
	case *types.Basic:
		return map[types.BasicInfo]string{types.IsBoolean: "boolean", types.IsString: "string", 0: "number"}[u.Info()&(types.IsBoolean|types.IsString)]
	}
	return ""
}

package config

import (
	"encoding"
	"fmt"
	"reflect"
	"strings"
)

// knownKeys lists the dotted keys that decode into t.
func knownKeys(t reflect.Type, prefix string) (keys []string) {
	for t.Kind() == reflect.Slice || t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) {
		return nil
	}
	for field := range t.Fields() {
		if field.Anonymous {
			keys = append(keys, knownKeys(field.Type, prefix)...)
		} else if name := field.Tag.Get("toml"); name != "" {
			keys = append(append(keys, prefix+name), knownKeys(field.Type, prefix+name+".")...)
		}
	}
	return keys
}

func splitKey(key string) (table, name string) {
	i := strings.LastIndexByte(key, '.')
	return key[:max(i, 0)], key[i+1:]
}

// unknownKey words the error, with the nearest known key.
func unknownKey(path, known []string) string {
	key := strings.Join(path, ".")
	key = key[:min(len(key), 100)]
	table, name := splitKey(strings.ToLower(key))
	nearest, least := "", 1<<30
	for _, k := range known {
		otherTable, otherName := splitKey(k)
		d := 2 * editDistance(name, otherName)
		if otherTable != table && table == "" {
			d += 3 // a slip of one letter is likelier than a forgotten [table]
		} else if otherTable != table {
			d++
		}
		if d < least {
			nearest, least = k, d
		}
	}
	if home, _ := splitKey(nearest); least == 1 && home == "" {
		return fmt.Sprintf("unknown key %q; move %s above the first [table]", key, name)
	}
	return fmt.Sprintf("unknown key %q; the nearest known key is %q", key, nearest)
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

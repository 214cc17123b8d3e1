package evidence

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var sample = &File{Kind: "sample", Items: map[string][]byte{"a": []byte("first"), "b": {0, 1}}}

func TestRead(t *testing.T) {
	text := string(sample.Marshal())
	if f := Must(Read(strings.NewReader("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")))); !reflect.DeepEqual(f, sample) {
		t.Errorf("read %+v", f)
	}
	for input, want := range map[string]string{
		"": "truncated", text[:len(text)/2]: "truncated", text + "{}": "not an evidence file", "[1]": "not an evidence file", "ab\x00\x00": "not a text file",
		strings.Replace(text, `"version": 1`, `"version": 2`, 1):               "upgrade routeproof",
		strings.Replace(text, "Zmly", "Z!ly", 1):                               "items is damaged",
		strings.Replace(text, `"a"`, strings.Repeat(`"x": "", `, 99)+`"a"`, 1): "more than 64 items",
	} {
		if _, err := Read(strings.NewReader(input)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gives %v, want %q", input, err, want)
		}
	}
	if _, err := Read(rand.NewChaCha8([32]byte{})); err == nil || !strings.Contains(err.Error(), "limit of 32 MiB") {
		t.Errorf("an endless file gives %v", err)
	}
	if _, err := sample.Verify(nil); err == nil || !strings.Contains(err.Error(), `its kind is "sample"`) {
		t.Errorf("an unknown kind gives %v", err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample.Marshal())
	f.Fuzz(func(t *testing.T, data []byte) {
		if file, err := Read(bytes.NewReader(data)); err == nil && len(file.Items) > maxItems+4 {
			t.Fatalf("it has %d items", len(file.Items))
		}
	})
}

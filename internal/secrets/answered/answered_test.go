package answered

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	first  = protocol.Grant{ID: protocol.GrantID{1}, Count: 100_000, Expires: time.Unix(1000, 0)}
	second = protocol.Grant{ID: protocol.GrantID{2}, Count: 9, Expires: time.Unix(1000, 0)}
)

func TestMarksSurviveACrashAndATornAppend(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "answered-1000")
	crashed := New(dir)
	defer crashed.Close()
	if bits := Must(crashed.Bits(first)); !bits.Mark(99_999) || bits.Mark(99_999) {
		t.Fatal("a tuple must be fresh exactly once")
	}
	Must(crashed.Bits(second))
	Check(t, os.Truncate(path, Must(os.Stat(path)).Size()-3))

	l := New(dir)
	defer l.Close()
	if bits := Must(l.Bits(first)); bits.Mark(99_999) || !bits.Mark(99_998) || !Must(l.Bits(second)).Mark(8) {
		t.Error("the marks changed in the crash")
	}
	for now, want := range []int{1, 0} {
		Check(t, l.Expire(time.Unix(int64(999+now), 0)))
		if files := Must(os.ReadDir(dir)); len(files) != want {
			t.Errorf("at %d: %v", 999+now, files)
		}
	}
}

func sample(t testing.TB) (path string, data []byte) {
	l := New(t.TempDir())
	Must(l.Bits(second))
	Check(t, l.Close())
	path = filepath.Join(l.dir, "answered-1000")
	return path, Must(os.ReadFile(path))
}

func TestDamageIsReported(t *testing.T) {
	for _, offset := range []int{21, len(header) + 17} {
		path, data := sample(t)
		data[offset] ^= 1
		Check(t, os.WriteFile(path, data, 0o600))
		if _, err := New(filepath.Dir(path)).Bits(second); err == nil || !strings.Contains(err.Error(), path+" is damaged") {
			t.Errorf("offset %d: %v", offset, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	_, data := sample(f)
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		if grants, end, err := parse(data); err == nil && (end > len(data) || len(header)+len(grants)*recordHead > end) {
			t.Fatalf("%d grants in %d of %d bytes", len(grants), end, len(data))
		}
	})
}

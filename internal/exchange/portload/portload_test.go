package portload

import (
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestFilesAsPeopleSaveThem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "load")
	for _, text := range []string{
		"as1 0.5\nas2-b 1\n", "\ufeffMember,Load\r\nAS1,50%\r\n\r\n as2-b , 104 % # full\r\n,\r\n",
		"\"as1\";\"0,5\"\nas2-b\t1.0;\nas1=0.25",
	} {
		Check(t, os.WriteFile(path, []byte(text), 0o600))
		if got, err := (Source{File: path}).Read(t.Context()); !maps.Equal(got, Loads{"as1": 0.5, "as2-b": 1}) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{"as1 42": ":1: the load is out of range", "as1 0.1\nas2 -1": ":2: want a", "as1": ":1: want a", "# none\n": "holds no load"} {
		if _, err := parseFile("f", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestAPortOnABoundaryKeepsItsClass(t *testing.T) {
	var grades map[string]uint8
	for _, step := range []struct {
		load float64
		want uint8
	}{{0, 15}, {0.49, 8}, {0.51, 8}, {0.52, 7}, {0.49, 7}, {0.48, 8}, {1, 0}} {
		if grades = (Loads{"a": step.load}).Grade(grades); grades["a"] != step.want {
			t.Errorf("%v is class %d, want %d", step.load, grades["a"], step.want)
		}
	}
}

func TestARealPrometheus(t *testing.T) {
	Tools(t, "prometheus")
	l, dir := Must(net.Listen("tcp", "127.0.0.1:0")), t.TempDir()
	Check(t, l.Close())
	cmd := exec.Command("prometheus", "--config.file=/dev/null", "--storage.tsdb.path="+dir, "--web.listen-address="+l.Addr().String())
	Check(t, cmd.Start())
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	read := func(query string) (Loads, error) {
		return Source{Prometheus: &url.URL{Scheme: "http", Host: l.Addr().String(), User: url.UserPassword("u", "hunter2")}, Query: query, Label: "member"}.Read(t.Context())
	}
	series := func(name, value string) string {
		return `label_replace(vector(` + value + `), "member", "` + name + `", "", "")`
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		got, err := read(series("AS1", "0.25 + 0.5") + " or " + series("down", "0/0") + " or " + series("as2", "0"))
		if err == nil && maps.Equal(got, Loads{"as1": 0.75, "as2": 0}) {
			break
		} else if err == nil || time.Now().After(deadline) || strings.Contains(err.Error(), "hunter2") {
			t.Fatal(got, err)
		}
	}
	for query, want := range map[string]string{"(": "refused port_load.query", "vector(1)": "no series", "1": "not an instant vector", series("as1", "75"): "out of range"} {
		if _, err := read(query); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", query, err)
		}
	}
}

func FuzzLoads(f *testing.F) {
	f.Add("as1 0.5\nas2,7%")
	f.Add(`{"data":{"resultType":"vector","result":[{"metric":{"member":"a"},"value":[1,"0.5"]}]}}`)
	f.Fuzz(func(t *testing.T, text string) {
		fromFile, _ := parseFile("f", text)
		fromQuery, _ := parseAnswer([]byte(text), http.StatusOK, "member")
		for _, loads := range []Loads{fromFile, fromQuery} {
			for name, grade := range loads.Grade(nil) {
				if load := loads[name]; !(load >= 0 && load <= 1) || grade >= classes {
					t.Errorf("load %v, class %d", load, grade)
				}
			}
		}
	})
}

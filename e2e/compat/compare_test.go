package compat

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// leaves returns the values of a JSON document by their paths, such as .routes[0].state.
func leaves(t *testing.T, document string) map[string]string {
	t.Helper()
	var value any
	if err := json.Unmarshal([]byte(document), &value); err != nil {
		t.Fatalf("%v in:\n%s", err, document)
	}
	found := map[string]string{}
	var walk func(string, any)
	walk = func(path string, value any) {
		switch v := value.(type) {
		case map[string]any:
			for key, inner := range v {
				walk(path+"."+key, inner)
			}
		case []any:
			for i, inner := range v {
				walk(fmt.Sprintf("%s[%d]", path, i), inner)
			}
		case string:
			found[path] = v
		default:
			found[path] = string(Must(json.Marshal(v)))
		}
	}
	walk("", value)
	return found
}

// wantSame wants every value of the release's document in today's, which may have more.
// A sentence need only be there, since its words are no promise.
func wantSame(t *testing.T, what, old, now string) {
	t.Helper()
	today := leaves(t, now)
	for path, was := range leaves(t, old) {
		if is, ok := today[path]; !ok || is != was && !strings.Contains(was, " ") {
			t.Errorf("%s: %s was %q, and is %q", what, path, was, is)
		}
	}
}

// wantValues checks a document against pairs of a path and its value.
func wantValues(t *testing.T, document string, pairs ...string) {
	t.Helper()
	values := leaves(t, document)
	for pair := range slices.Chunk(pairs, 2) {
		if values[pair[0]] != pair[1] {
			t.Errorf("%s is not %q in:\n%s", pair[0], pair[1], document)
		}
	}
}

// A place calls a function in a network namespace.
type place func(func() error) error

func (in place) client() *http.Client {
	return &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = in(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}}}
}

// fetch returns the body of a successful answer.
func fetch(t *testing.T, client *http.Client, method, url, contentType, body string) string {
	t.Helper()
	request := Must(http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body)))
	request.Header.Set("Content-Type", contentType)
	response, err := client.Do(request)
	Check(t, err)
	defer response.Body.Close()
	text := string(Must(io.ReadAll(response.Body)))
	if response.StatusCode != http.StatusOK {
		t.Fatalf("%s %s: %s\n%s", method, url, response.Status, text)
	}
	return text
}

var ownSeries = regexp.MustCompile(`(?m)^# TYPE routeproof_.*|^routeproof_\w+(\{.*\})?`)

// A scrape holds the type of each of our metrics, and each series with its labels.
type scrape map[string]bool

func (s scrape) add(t *testing.T, in place, address string) {
	t.Helper()
	found := ownSeries.FindAllString(fetch(t, in.client(), http.MethodGet, "http://"+address+"/metrics", "", ""), -1)
	if len(found) < 10 {
		t.Fatalf("%s serves only %q", address, found)
	}
	for _, series := range found {
		s[series] = true
	}
}

// wantSeries takes scrapes of daemons that were in the same state.
func wantSeries(t *testing.T, old, now scrape) {
	t.Helper()
	for _, series := range slices.Sorted(maps.Keys(old)) {
		// A promise has a series only for its present state, which may be another by now.
		if promise, _, ok := strings.Cut(series, ",state="); ok && strings.Contains(promise, "_promise_state{") &&
			slices.ContainsFunc(slices.Collect(maps.Keys(now)), func(s string) bool { return strings.HasPrefix(s, promise+",state=") }) {
			continue
		}
		if !now[series] {
			t.Errorf("no longer served: %s", series)
		}
	}
}

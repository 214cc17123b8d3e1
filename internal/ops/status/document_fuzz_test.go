package status

import (
	"encoding/json"
	"strings"
	"testing"
)

// FuzzDocument prints whatever "status" could be sent.
func FuzzDocument(f *testing.F) {
	f.Add([]byte(`{"version": 1, "feeds": [{"name": "bmp"}], "interfaces": [{"problem": "gone"}], "alerts": [{}], "routes": [{"prefix": "198.19.0.0/24",
		"state": "faulty", "as_path": [1, 2], "suspects": [1], "affected": {"low": 0.5}, "provers": [{"asn": 2, "sent": 4, "recent_probes": 1}]}]}`))
	f.Fuzz(func(t *testing.T, document []byte) {
		var s Status
		if json.Unmarshal(document, &s) != nil {
			return
		}
		text := s.Text()
		for _, r := range s.Routes {
			if r.State == Faulty && !strings.Contains(text, "FAULTY") {
				t.Fatalf("a faulty route is not shown:\n%s", text)
			}
		}
	})
}

package load

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// TestSoak runs for $ROUTEPROOF_SOAK, which "make soak" sets to 30 minutes.
func TestSoak(t *testing.T) {
	length := Must(time.ParseDuration(cmp.Or(os.Getenv("ROUTEPROOF_SOAK"), "36s")))
	l := AloneInLab(t, lab.Settings{Traffic: true, Extra: map[string]string{"verifier": "grant_size = 300"}})
	l.Run("lab fault noise")
	Check(t, l.Spawn("src", "short", strings.Fields("loadgen source --quiet --heavy-tail --flows 100 --rate 2000pps --size imix --duration 24h --to "+lab.Sink.String())...))

	daemons := map[string][2]string{"verifier": {"v", status.DefaultAddress}, "prover": {"r", "127.0.0.1:8480"}, "setup server": {"r", "127.0.0.1:8481"}}
	memory, files := map[string][]float64{}, map[string][]float64{}
	const samples = 30
	for range samples {
		time.Sleep(length / samples)
		for name, d := range daemons {
			m := Must(l.Metrics(t.Context(), d[0], "http://"+d[1]+"/metrics"))
			memory[name], files[name] = append(memory[name], m["process_resident_memory_bytes"]/1e6), append(files[name], m["process_open_fds"])
		}
	}

	// The first third is for warming up. The least of each third leaves out passing peaks.
	// The portal opens up to three more SQLite readers, of two descriptors each, whenever requests first overlap.
	pooled := map[string]float64{"setup server": 6}
	for name := range daemons {
		middle, last := slices.Min(memory[name][10:20]), slices.Min(memory[name][20:])
		t.Logf("%s: %.1f MB, then %.1f MB; %v descriptors, then %v", name, middle, last, slices.Min(files[name][10:20]), slices.Min(files[name][20:]))
		if middle == 0 || last > middle+8 || slices.Min(files[name][20:]) > slices.Min(files[name][10:20])+1+pooled[name] {
			t.Errorf("the %s grows: %v MB, %v descriptors", name, memory[name], files[name])
		}
	}
	l.WantNoAlert()
	r, grants := l.AwaitOK(), strings.Count(l.Log("r", "setup-server"), "grant issued")
	p := r.Provers[1]
	t.Logf("r answered %d of %d probes, from %d grants; coverage %v", p.Valid, p.Sent, grants, r.Coverage)
	if rate := float64(p.Valid) / float64(p.Sent); rate > 0.98 || grants < 4 || r.Coverage > 0.99 {
		t.Error("the soak lacked loss, refills or short flows")
	}
}

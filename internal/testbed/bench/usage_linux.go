package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

var daemons = [][2]string{{"v", "verifier"}, {"e", "prover"}, {"e", "setup-server"}}

// usage is a process's processor time and resident memory.
type usage struct {
	cpu   time.Duration
	bytes float64
	at    time.Time
}

func firstField(path string, field int) float64 {
	text, _ := os.ReadFile(path) // a thread may just have ended
	fields := append(strings.Fields(string(text)), "0", "0")
	v, _ := strconv.ParseFloat(fields[field], 64)
	return v
}

func (r *rig) usage(node, role string) usage { return r.usageOf(r.PID(node, role), role) }

func (r *rig) usageOf(pid int, role string) usage {
	u := usage{at: time.Now(), bytes: firstField(fmt.Sprintf("/proc/%d/statm", pid), 1) * float64(os.Getpagesize())}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid)) // the pattern is well formed
	for _, thread := range threads {
		u.cpu += time.Duration(firstField(filepath.Join(filepath.Dir(thread), "schedstat"), 0))
	}
	r.try(func() error {
		if u.cpu == 0 {
			return fmt.Errorf("cannot read the processor time of the %s; the kernel needs CONFIG_SCHED_INFO", role)
		}
		return nil
	})
	return u
}

// percentSince is the share of one core used since an earlier reading.
func (u usage) percentSince(before usage) float64 {
	return 100 * float64(u.cpu-before.cpu) / float64(u.at.Sub(before.at))
}

// measureUsage notes what the daemons use while load runs.
func (f figures) measureUsage(r *rig, name string, load func()) {
	before := map[string]usage{}
	for _, d := range daemons {
		before[d[1]] = r.usage(d[0], d[1])
	}
	load()
	for _, d := range daemons {
		now := r.usage(d[0], d[1])
		f.add(d[1]+" cpu "+name, now.percentSince(before[d[1]]))
		f.add(d[1]+" memory "+name, now.bytes/1e6)
	}
}

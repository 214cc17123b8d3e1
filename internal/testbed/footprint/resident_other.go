//go:build !linux

package footprint

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
)

// resident returns this process's bytes in memory, and no peak.
func resident() (now, peak int, err error) {
	out, err := exec.Command("ps", "-o", "rss=", "-p", strconv.Itoa(os.Getpid())).Output()
	if err == nil {
		_, err = fmt.Sscan(string(out), &now)
	}
	if err != nil {
		return 0, 0, fmt.Errorf("ask ps for the resident memory: %w", err)
	}
	return now << 10, 0, nil
}

func resetPeak() error { return nil }

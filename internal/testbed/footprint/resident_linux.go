package footprint

import (
	"fmt"
	"os"
	"strings"
)

// resident returns this process's bytes in memory, now and at their peak. They
// include the kernel's filters, which are mapped for as long as they are in use.
func resident() (now, peak int, err error) {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return 0, 0, err
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	if _, err := fmt.Sscanf(rest, "%d kB\nVmRSS: %d kB", &peak, &now); err != nil {
		return 0, 0, fmt.Errorf("read the resident memory from /proc/self/status: %w", err)
	}
	return now << 10, peak << 10, nil
}

func resetPeak() error { return os.WriteFile("/proc/self/clear_refs", []byte("5"), 0) }

package setupserver

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/routeproof/routeproof/internal/ops/statedir"
)

const neighborsFormat = 1

// neighbors are the ASes that each router faces, by its name.
type neighbors map[string][]uint32

// A neighborsFile keeps the one part of the roster that heartbeats cannot rebuild
// after a restart: whom a router faces that no longer calls.
type neighborsFile struct {
	path string

	mu     sync.Mutex
	stored neighbors
}

type storedNeighbors struct {
	Format  int       `json:"format"`
	Routers neighbors `json:"routers"`
}

func (f *neighborsFile) load() (neighbors, error) {
	data, err := os.ReadFile(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var file storedNeighbors
	if err != nil || json.Unmarshal(data, &file) != nil || file.Format != neighborsFormat {
		return nil, fmt.Errorf("%s cannot be read, so verifiers may blame the path for a prover that is down now; start every prover, which writes it anew", f.path)
	}
	f.stored = file.Routers
	return file.Routers, nil
}

// save makes what current returns durable, if that has changed.
func (f *neighborsFile) save(current func() neighbors) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	routers := current()
	if maps.EqualFunc(routers, f.stored, slices.Equal) {
		return nil
	}
	data, err := json.Marshal(storedNeighbors{neighborsFormat, routers})
	if err == nil {
		err = statedir.WriteFile(f.path, data)
	}
	if err != nil {
		return fmt.Errorf("store the provers' neighbours: %w; check the disk under state_dir", err)
	}
	f.stored = routers
	return nil
}

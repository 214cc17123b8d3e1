package verifier

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/engine"
)

const tiesVersion = 1

// A tieStore keeps the neighbours of the static routes that name none. Without it, a restart
// during a failover would hold the backup uplink to the main one's path.
type tieStore struct {
	path   string
	stored engine.Ties
}

type tiesFile struct {
	Version int                `json:"version"`
	Routes  map[string]tieFile `json:"routes"`
}

type tieFile struct {
	NextHop   netip.Addr `json:"next_hop,omitzero"`
	Interface string     `json:"interface,omitempty"`
}

// openTies returns a store that works even after an error, though without the earlier ties.
func openTies(stateDir string) (*tieStore, error) {
	s := &tieStore{path: filepath.Join(stateDir, "next-hops.json"), stored: engine.Ties{}}
	var f tiesFile
	data, err := os.ReadFile(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	} else if err == nil {
		err = json.Unmarshal(data, &f)
	}
	if err == nil && f.Version != tiesVersion {
		err = fmt.Errorf("it has version %d, and this release reads %d", f.Version, tiesVersion)
	}
	if err != nil {
		return s, fmt.Errorf("read %s: %w; static routes without next_hop are tied anew to the next hop in use", s.path, err)
	}
	for route, tie := range f.Routes {
		s.stored[route] = routing.Neighbour{Addr: tie.NextHop, Link: tie.Interface}
	}
	return s, nil
}

func (s *tieStore) keep(ties engine.Ties) error {
	if maps.Equal(ties, s.stored) {
		return nil
	}
	f := tiesFile{tiesVersion, map[string]tieFile{}}
	for route, via := range ties {
		f.Routes[route] = tieFile{via.Addr, via.Link}
	}
	data, err := json.MarshalIndent(f, "", "  ")
	if err == nil {
		err = statedir.WriteFile(s.path, data)
	}
	if err != nil {
		return fmt.Errorf("store the static routes' next hops: %w; check the disk under state_dir", err)
	}
	s.stored = ties
	return nil
}

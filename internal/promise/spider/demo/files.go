package demo

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/spider/offline"
)

// write leaves what the offline commands need to repeat the same round.
func write(dir string, s *sim.Network, cheat sim.Cheat, rounds sim.Rounds, outcomes []sim.Outcome) error {
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return config.Errorf("%s is not empty; give a new folder", dir)
	}
	for _, key := range s.Keys {
		if _, _, err := key.Save(filepath.Join(dir, "keys")); err != nil {
			return err
		}
	}
	files, state := map[string][]byte{"promises.toml": promises}, s.State()
	for _, asn := range s.Elector.Producers {
		var given route.Table
		for _, e := range state[asn].Exports {
			given = append(given, route.Entry{Prefix: e.Prefix, Route: e.Route.With("").Prepend(elector)})
		}
		imported := state[asn].Inputs
		if cheat.Commits != nil {
			imported = cheat.Commits[asn].Inputs
		}
		files["imports.mrt"] = append(files["imports.mrt"], sim.MRT(asn, false, imported)...)
		files[fmt.Sprintf("AS%d-sent.mrt", asn)] = sim.MRT(elector, true, state[asn].Inputs)
		files[fmt.Sprintf("AS%d-received.mrt", asn)] = sim.MRT(elector, false, given)
	}
	var err error
	for name, data := range files {
		err = cmp.Or(err, os.WriteFile(filepath.Join(dir, name), data, 0o644))
	}
	for _, o := range outcomes {
		for _, f := range o.Findings {
			_, failed := offline.SaveEvidence(filepath.Join(dir, "evidence"), rounds[o.Neighbour].Commitment, o.Neighbour, f)
			err = cmp.Or(err, failed)
		}
	}
	return err
}

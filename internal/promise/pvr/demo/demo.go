// Package demo plays each example promise kept and, with a fault, broken and caught.
package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/sim"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/pvr/examples"
)

// A Result is what happened.
type Result struct {
	Fault string `json:"fault"`
	// Right says that every kept promise was found clean, and every broken one was
	// caught by the expected network in the expected way.
	Right  bool    `json:"right"`
	Trials []Trial `json:"promises"`
	out    string
}

// A Trial is one promise.
type Trial struct {
	Example string `json:"example"`
	Promise string `json:"promise"`
	Kept    Round  `json:"kept"`
	Broken  *Round `json:"broken,omitempty"`
}

// A Round is one commitment, and the neighbours' checks of it.
type Round struct {
	Export   string    `json:"export"`
	Checked  int       `json:"neighbours_that_checked"`
	Findings []Finding `json:"findings"`
	Right    bool      `json:"right"`
}

// A Finding is what one neighbour found.
type Finding struct {
	By   uint32     `json:"by"`
	Kind vpref.Kind `json:"kind"`
	Text string     `json:"text"`
	// Proven says that its evidence convinced a third party, which held only public keys.
	Proven bool   `json:"proven"`
	File   string `json:"file,omitempty"`
}

// Run plays the examples that a fault applies to. If out is not empty, it is a new
// folder for the policies, the public keys and the evidence.
func Run(ctx context.Context, faultName, out string) (*Result, error) {
	faultName = strings.ToLower(strings.TrimSpace(faultName))
	at := slices.IndexFunc(faults, func(f fault) bool { return f.name == faultName })
	if at < 0 && faultName != "none" {
		return nil, config.Errorf("there is no fault %.40q; choose one of %s", faultName, strings.Join(Faults(), ", "))
	}
	d := &demo{Result: &Result{Fault: faultName, Right: true, out: out}, keys: map[uint32]*sign.Key{}}
	if entries, _ := os.ReadDir(out); len(entries) > 0 { // a missing folder is made
		return nil, config.Errorf("%s is not empty; give a new folder", out)
	}
	for _, e := range cases {
		var f *fault
		if at >= 0 {
			if f = &faults[at]; f.applies != nil && !f.applies(e) {
				continue
			}
		}
		if err := d.trial(ctx, e, f); err != nil {
			return nil, fmt.Errorf("the example %s: %w", e.name, err)
		}
	}
	for asn, key := range d.keys {
		if _, err := d.save(fmt.Sprintf("keys/AS%d.pub", asn), []byte(key.PublicLine())); err != nil {
			return nil, err
		}
	}
	return d.Result, nil
}

type demo struct {
	*Result
	keys map[uint32]*sign.Key
}

func (d *demo) key(asn uint32) *sign.Key {
	if d.keys[asn] == nil {
		d.keys[asn] = sign.Generate(asn)
	}
	return d.keys[asn]
}

func (d *demo) save(name string, data []byte) (path string, err error) {
	if d.out == "" {
		return "", nil
	}
	path = filepath.Join(d.out, name)
	return path, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644))
}

func (d *demo) trial(ctx context.Context, e example, f *fault) error {
	text, err := examples.Files.ReadFile(e.name + ".pvr")
	if err != nil {
		return err
	}
	p, err := policy.Parse(e.name, text)
	if err != nil {
		return err
	}
	sealed, err := disclose.Seal(p, d.key(p.Elector))
	if err != nil {
		return err
	}
	// The examples share keys, and an elector may not commit twice for one moment.
	s, err := sim.New(&sealed.Elector, d.key, time.Now().Add(-time.Duration(len(cases)-len(d.Trials))*time.Hour))
	if err != nil {
		return err
	}
	_, err = d.save(e.name+".pvr", text)
	for asn, r := range offers {
		err = errors.Join(err, s.Offer(asn, route.Entry{Prefix: prefix, Route: r}))
	}
	if e.other != 0 {
		err = errors.Join(err, s.Export(otherConsumer, route.Entry{Prefix: prefix, Route: offers[e.other]}))
	}
	trial := Trial{Example: e.name, Promise: e.promise}
	if err == nil {
		trial.Kept, err = d.round(ctx, s, e, offers[e.kept], nil)
	}
	if d.Right = d.Right && trial.Kept.Right; err == nil && f != nil {
		var broken Round
		broken, err = d.round(ctx, s, e, f.export(e), f)
		trial.Broken, d.Right = &broken, d.Right && broken.Right
	}
	d.Trials = append(d.Trials, trial)
	return err
}

func (d *demo) round(ctx context.Context, s *sim.Network, e example, export route.Route, f *fault) (Round, error) {
	a := Round{Export: export.String(), Findings: []Finding{}}
	if err := s.Export(consumer, route.Entry{Prefix: prefix, Route: export}); err != nil {
		return a, err
	}
	var cheat sim.Cheat
	if f != nil && f.cheat != nil {
		cheat = f.cheat(coverUp(s.State(), export))
	}
	rounds, err := s.Commit(ctx, cheat)
	if err != nil {
		return a, err
	}
	outcomes, err := s.Verify(ctx, rounds)
	if err != nil {
		return a, err
	}
	for _, o := range outcomes {
		a.Checked++
		for _, found := range o.Findings {
			finding := Finding{By: o.Neighbour, Kind: found.Kind, Text: found.Text}
			if found.Evidence != nil {
				verdict, err := s.Judge(found.Evidence)
				finding.Proven = err == nil && verdict.Accused == elector
				if finding.File, err = d.save(fmt.Sprintf("evidence/%s-AS%d-%s.json", e.name, o.Neighbour, found.Kind), found.Evidence.Marshal()); err != nil {
					return a, err
				}
			}
			a.Findings = append(a.Findings, finding)
		}
	}
	if a.Right = len(a.Findings) == 0; f != nil {
		a.Right = slices.ContainsFunc(a.Findings, func(got Finding) bool {
			return got.Kind == f.kind && (got.By == consumer) != f.byOthers && got.Proven == (f.kind != disclose.Unbacked)
		})
	}
	return a, nil
}

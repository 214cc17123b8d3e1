package classes

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	fileVersion   = 1
	defaultWindow = time.Minute
	maxWindow     = time.Hour
	maxName       = 64
	maxNeighbours = 10_000
)

type file struct {
	Version    int               `toml:"version"`
	Elector    config.ASN        `toml:"elector"`
	Point      config.Word       `toml:"point"`
	Window     config.Duration   `toml:"window"`
	Scope      []word            `toml:"scope"`
	Producers  []word            `toml:"producers"`
	Groups     map[string][]word `toml:"groups"`
	PrefixSets map[string][]word `toml:"prefix_sets"`
	Classes    []fileClass       `toml:"class"`
	Promises   []filePromise     `toml:"promise"`
}

// Load reads and checks a policy file. Its errors are of type config.Error.
func Load(path string) (*Policy, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse is Load for text that is at hand.
func Parse(name string, text []byte) (*Policy, error) {
	f := file{Version: fileVersion, Window: config.Duration{Duration: defaultWindow}}
	if err := config.Decode(name, text, &f); err != nil {
		return nil, err
	}
	p, err := f.policy()
	if err == nil {
		err = p.check()
	}
	if err != nil {
		return nil, config.Errorf("%s: %w", name, err)
	}
	return p, nil
}

var (
	errEmpty  = errors.New("the list is empty; fill it, or leave the key out")
	validName = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]{0,47}$`)
)

const nameRule = "use up to 48 ASCII letters, digits, dots, dashes and underscores"

func lowerKeys(table string, lists map[string][]word) (map[string][]word, error) {
	out := map[string][]word{}
	for _, key := range slices.Sorted(maps.Keys(lists)) {
		name := strings.ToLower(strings.TrimSpace(key))
		if _, twice := out[name]; twice || name == "self" || !validName.MatchString(name) || new(config.ASN).UnmarshalText([]byte(name)) == nil {
			return nil, fmt.Errorf("[%s] cannot have the name %.60q: it is taken, is an AS number or is malformed; %s", table, key, nameRule)
		}
		out[name] = lists[key]
	}
	return out, nil
}

func (f *file) policy() (p *Policy, err error) {
	p = &Policy{Frame: vpref.Frame{Elector: uint32(f.Elector), Point: string(f.Point), Window: f.Window.Truncate(time.Millisecond)}, Promises: map[uint32]*Promise{}}
	switch {
	case f.Version != fileVersion:
		return nil, fmt.Errorf("version is %d, and this build reads version %d; correct it, or upgrade routeproof", f.Version, fileVersion)
	case p.Elector == 0:
		return nil, errors.New("elector is missing; give the AS number of the network that promises")
	case p.Point != "" && !validName.MatchString(p.Point):
		return nil, fmt.Errorf("point is %.60q; %s", p.Point, nameRule)
	case p.Window < 0 || p.Window > maxWindow:
		return nil, fmt.Errorf("window is %v; give a value from 0s to %v", p.Window, maxWindow)
	case len(f.Classes) == 0 || len(f.Promises) == 0:
		return nil, errors.New("it needs at least one [[class]] and one [[promise]]")
	}
	n := &names{}
	if n.groups, err = lowerKeys("groups", f.Groups); err != nil {
		return nil, err
	}
	if n.sets, err = lowerKeys("prefix_sets", f.PrefixSets); err != nil {
		return nil, err
	}
	if p.Scope, err = n.scope(f.Scope); err != nil {
		return nil, fmt.Errorf("scope: %w", err)
	}
	if p.Producers, err = n.networks(f.Producers, false); err != nil {
		return nil, fmt.Errorf("producers: %w", err)
	} else if len(p.Producers) == 0 {
		return nil, errors.New("producers is missing; list the neighbours that check their own routes, as nothing else holds the elector to its inputs")
	}
	numbers, err := p.addClasses(n, f.Classes)
	if err != nil {
		return nil, err
	}
	for i, raw := range f.Promises {
		if err := p.addPromise(n, raw, numbers); err != nil {
			return nil, fmt.Errorf("promise %d: %w", i+1, err)
		}
	}
	// A consumer's own routes bear on what it can expect back, so it is a producer too.
	p.Producers = slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(p.Producers, maps.Keys(p.Promises)))))
	switch all := p.Producers; {
	case slices.Contains(all, p.Elector):
		return nil, fmt.Errorf("the elector, AS%d, is listed as its own neighbour; remove it there", p.Elector)
	case len(all) > maxNeighbours:
		return nil, fmt.Errorf("it has %d neighbours, and the limit is %d", len(all), maxNeighbours)
	}
	return p, nil
}

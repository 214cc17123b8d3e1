package classes

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
)

type fileClass struct {
	Name              config.Word `toml:"name"`
	From              []word      `toml:"from"`
	NotFrom           []word      `toml:"not_from"`
	OnPath            []word      `toml:"on_path"`
	NotOnPath         []word      `toml:"not_on_path"`
	Community         []word      `toml:"community"`
	NotCommunity      []word      `toml:"not_community"`
	LargeCommunity    []word      `toml:"large_community"`
	NotLargeCommunity []word      `toml:"not_large_community"`
	Prefix            []word      `toml:"prefix"`
	NotPrefix         []word      `toml:"not_prefix"`
	MinLength         int         `toml:"min_length"`
	MaxLength         *int        `toml:"max_length"`
	Otherwise         bool        `toml:"otherwise"`
	SplitByLength     int         `toml:"split_by_length"`
}

type filePromise struct {
	To     []word `toml:"to"`
	Prefer []word `toml:"prefer"`
	Scope  []word `toml:"scope"`
	Watch  []word `toml:"watch"`
}

var featureKeys = [...]string{"from", "on_path", "community", "large_community", "prefix"}

// compile returns the class, or its parts from the shortest paths to the longest.
func (f *fileClass) compile(n *names) (parts Classes, err error) {
	c := Class{Name: string(f.Name), otherwise: f.Otherwise, shortest: f.MinLength, longest: anyLength}
	if f.MaxLength != nil {
		c.longest = *f.MaxLength
	}
	switch {
	case c.shortest < 0 || c.shortest > c.longest || c.shortest > 255 || f.MaxLength != nil && c.longest > 255:
		return nil, errors.New("min_length and max_length must be in order, from 0 to 255")
	case f.SplitByLength != 0 && (f.SplitByLength <= max(c.shortest, 1) || f.SplitByLength > min(c.longest, MaxClasses)):
		return nil, fmt.Errorf("split_by_length is %d; give a length from %d to %d", f.SplitByLength, max(c.shortest, 1)+1, min(c.longest, MaxClasses))
	}
	before := n.used
	for i, words := range [][]word{f.From, f.NotFrom, f.OnPath, f.NotOnPath, f.Community, f.NotCommunity, f.LargeCommunity, f.NotLargeCommunity, f.Prefix, f.NotPrefix} {
		if words == nil {
			continue
		}
		test, err := n.condition(feature(i/2), words)
		if err != nil {
			return nil, fmt.Errorf("%s%s: %w", []string{"", "not_"}[i%2], featureKeys[i/2], err)
		}
		test.not = i%2 == 1
		c.conditions = append(c.conditions, test)
	}
	if f.SplitByLength == 0 {
		return Classes{c}, nil
	}
	for length := max(c.shortest, 1); length <= f.SplitByLength; length++ {
		part := c
		part.Name, part.shortest, part.longest = fmt.Sprintf("%s/%d", c.Name, length), length, length
		parts = append(parts, part)
	}
	last := &parts[len(parts)-1]
	parts[0].shortest, last.longest, last.Name = c.shortest, c.longest, last.Name+"+"
	return parts, n.use((n.used - before) * (len(parts) - 1))
}

// addClasses returns the numbers that each name in a preference stands for.
func (p *Policy) addClasses(n *names, classes []fileClass) (map[string][]int, error) {
	numbers := map[string][]int{"null": {Null}}
	for i, raw := range classes {
		name := string(raw.Name)
		if !validName.MatchString(name) {
			return nil, fmt.Errorf("class %d has the name %.60q; %s", i+1, name, nameRule)
		} else if numbers[name] != nil {
			return nil, fmt.Errorf("class %d has the name %q, which is taken; give it another", i+1, name)
		}
		parts, err := raw.compile(n)
		if err != nil {
			return nil, fmt.Errorf("class %q: %w", name, err)
		}
		for _, c := range parts {
			c.Number = len(p.Classes)
			p.Classes, numbers[name] = append(p.Classes, c), append(numbers[name], c.Number)
			if c.Name != name {
				numbers[c.Name] = []int{c.Number}
			}
		}
		if len(p.Classes) > MaxClasses {
			return nil, fmt.Errorf("it has more than %d classes, counting those split by length; use fewer", MaxClasses)
		}
	}
	return numbers, nil
}

// addChain reads "a, b > c > null". Naming a class that is split by length also
// promises its shorter paths over its longer ones.
func (o *order) addChain(chain string, numbers map[string][]int) error {
	var better []int
	for tier := range strings.SplitSeq(chain, ">") {
		var these []int
		for name := range strings.SplitSeq(tier, ",") {
			parts := numbers[strings.TrimSpace(name)]
			if parts == nil {
				return fmt.Errorf("prefer names %.60q, which is not a class; write it as \"a, b > c > null\"", strings.TrimSpace(name))
			}
			for i := 1; i < len(parts); i++ {
				o[parts[i]].Add(parts[i-1])
			}
			these = slices.Compact(slices.Sorted(slices.Values(append(these, parts...))))
		}
		for _, worse := range these {
			for _, b := range better {
				o[worse].Add(b)
			}
		}
		better = these
	}
	return nil
}

func (p *Policy) addPromise(n *names, raw filePromise, numbers map[string][]int) (err error) {
	promise := &Promise{}
	if promise.Scope, err = n.scope(raw.Scope); err != nil {
		return fmt.Errorf("scope: %w", err)
	}
	if !slices.ContainsFunc(promise.Scope, p.Scope.Contains) && !slices.ContainsFunc(p.Scope, promise.Scope.Contains) {
		return errors.New("its scope lies wholly outside the file's; widen one of them")
	}
	if promise.Watch, err = n.prefixes(raw.Watch); err != nil {
		return fmt.Errorf("watch: %w", err)
	}
	for _, w := range promise.Watch {
		if !p.Scope.Contains(w) || !promise.Scope.Contains(w) {
			return fmt.Errorf("it watches %s, which is outside its scope; widen the scope, or drop the prefix", w)
		}
	}
	for _, chain := range raw.Prefer {
		if err := errors.Join(n.use(len(chain.text)), promise.above.addChain(chain.text, numbers)); err != nil {
			return err
		}
	}
	if ring := promise.above.cycle(); ring != nil {
		var names []string
		for _, c := range append(ring, ring[0]) {
			names = append(names, p.Classes.Name(c))
		}
		return fmt.Errorf("its preferences form a cycle, %s; drop one of them", strings.Join(names, " > "))
	}
	if promise.above.close(); promise.above == (order{}) {
		return errors.New("it prefers nothing; add a line such as prefer = [\"customer > other > null\"]")
	}
	consumers, err := n.networks(raw.To, false)
	if err == nil && len(consumers) == 0 {
		err = errors.New("list the consumers that get this promise")
	}
	if err != nil {
		return fmt.Errorf("to: %w", err)
	}
	for _, asn := range consumers {
		if p.Promises[asn] != nil {
			return fmt.Errorf("AS%d already has a promise; give each consumer one", asn)
		}
		p.Promises[asn] = promise
	}
	return nil
}

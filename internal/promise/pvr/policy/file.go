package policy

import (
	"regexp"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// A file is a policy's statements, sorted by kind.
type file struct {
	// settings have the words after each keyword of settingWords.
	settings map[string][]token
	groups   map[string][]token
	defined  map[string]*expr
	// order lists the defined names as the file has them.
	order                      []token
	exports, promises, watches []clause
	allows                     [][]*expr
	// steps counts the work of compiling, which a short file could otherwise make endless.
	steps int
}

const maxSteps = 1_000_000

func (f *file) work(line, steps int) error {
	if f.steps += steps; f.steps > maxSteps {
		return errorAt(line, "the graph is too large: with its names written out, the file has more than %d words", maxSteps)
	}
	return nil
}

// A clause is "what to whom".
type clause struct {
	line int
	what []*expr
	whom []token
}

var (
	// Only the first five settings take just one word.
	settingWords = []string{"version", "elector", "point", "window", "longest", "scope", "neighbours", "unchecked"}
	rightWords   = []string{"read", "walk", "predecessors", "successors", "value", "inside"}
	reserved     = slices.Concat(settingWords, rightWords, strings.Fields("group export promise watch allow needed to for all self others"))
	validName    = regexp.MustCompile(`^[a-z][a-z0-9_.-]*$`)
)

func read(text string) (*file, error) {
	statements, err := lex(text)
	if err != nil {
		return nil, err
	}
	f := &file{settings: map[string][]token{}, groups: map[string][]token{}, defined: map[string]*expr{}}
	for _, s := range statements {
		if err := f.add(s[0], s[1:]); err != nil {
			return nil, err
		}
	}
	return f, nil
}

func (f *file) add(first token, rest []token) (err error) {
	if first.text == "neighbors" {
		first.text = "neighbours"
	}
	name, setting := first, slices.Index(settingWords, first.text)
	if first.text == "group" && len(rest) > 0 {
		name, rest = rest[0], rest[1:]
	}
	assigns := len(rest) > 0 && rest[0].text == "="
	if assigns {
		rest = rest[1:]
	}
	if !inWord(rune(first.text[0])) || !inWord(rune(name.text[0])) || !assigns && !slices.Contains(reserved, first.text) {
		return errorAt(first.line, "%q begins no statement; write NAME = ..., or one of: %s, group, export, promise, watch, allow", first.text, strings.Join(settingWords, ", "))
	}
	list, _, err := parse(rest, 0)
	switch {
	case err != nil:
		return err
	case len(list) == 0:
		return errorAt(first.line, "something is missing after %q", name.text)
	case setting >= 0:
		values, err := words(list)
		if f.settings[first.text] = append(f.settings[first.text], values...); err == nil && (len(values) == 0 || setting < 5 && len(f.settings[first.text]) > 1) {
			return errorAt(first.line, "%s has no value, or more than it takes", first.text)
		}
		return err
	case first.text == "group":
		if err := f.claim(name); err != nil {
			return err
		}
		if f.groups[name.text], err = words(list); err == nil && len(f.groups[name.text]) == 0 {
			return errorAt(name.line, "the group %q is empty", name.text)
		}
		return err
	case assigns:
		if len(list) > 1 {
			return errorAt(list[1].line, "%q names more than one thing; put them in [ ], or write \"group %s = ...\" for networks", name.text, name.text)
		}
		err = f.claim(name)
		f.defined[name.text], f.order = list[0], append(f.order, name)
		return err
	case first.text == "allow":
		f.allows = append(f.allows, list)
		return nil
	}
	return f.addClause(first, list)
}

func (f *file) claim(name token) error {
	switch {
	case f.groups[name.text] != nil || f.defined[name.text] != nil:
		return errorAt(name.line, "%q is defined twice; rename one", name.text)
	case !validName.MatchString(name.text) || slices.Contains(reserved, name.text) || isASN(name.text):
		return errorAt(name.line, "%q cannot be a name, as it is a keyword or an AS number, or does not begin with a letter; choose another", name.text)
	}
	return nil
}

func isASN(text string) bool { return new(config.ASN).UnmarshalText([]byte(text)) == nil }

func (f *file) addClause(first token, list []*expr) error {
	to, form := map[string]*[]clause{"export": &f.exports, "promise": &f.promises, "watch": &f.watches}[first.text], "EXPRESSION to"
	if to == nil {
		return errorAt(first.line, "%q cannot begin a statement", first.text)
	}
	if first.text == "watch" {
		form = "PREFIXES for"
	}
	at := slices.IndexFunc(list, func(e *expr) bool { return !e.call && strings.HasSuffix(form, " "+e.text) })
	if at < 1 || at == len(list)-1 || at > 1 && first.text != "watch" {
		return errorAt(first.line, "write it as: %s %s NETWORKS", first.text, form)
	}
	whom, err := words(list[at+1:])
	*to = append(*to, clause{first.line, list[:at], whom})
	return err
}

package policy

import (
	"fmt"
	"strings"
	"unicode"
)

// A token is a word in lower case, or one of the marks "()[]=".
type token struct {
	text string
	line int
}

// A lineError is a mistake at a line of the file. Line 0 is the file as a whole.
type lineError struct {
	line int
	text string
}

func (e *lineError) Error() string { return e.text }

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Sprintf(format, args...)}
}

const (
	marks     = "()[]="
	maxWord   = 64
	maxTokens = 200_000
)

func inWord(c rune) bool {
	return c < unicode.MaxASCII && (unicode.IsLetter(c) || unicode.IsDigit(c) || strings.ContainsRune("_-.:/", c))
}

// separates reports whether a character only parts words. Commas and quotes are
// allowed for those who are used to them, and so is what word processors make of them.
func separates(c rune) bool {
	return unicode.IsSpace(c) || strings.ContainsRune(",\"'“”‘’\u200b\ufeff", c)
}

// lex splits text into statements. One ends with its line, unless a bracket is open
// or the line ends with a comma.
func lex(text string) (statements [][]token, err error) {
	var current, open []token
	line, count := 0, 0
	for rest := range strings.Lines(text) {
		line++
		rest, _, _ = strings.Cut(rest, "#")
		goesOn := strings.HasSuffix(strings.TrimSpace(rest), ",")
		for rest = strings.TrimLeftFunc(rest, separates); rest != ""; rest = strings.TrimLeftFunc(rest, separates) {
			size := len(rest) - len(strings.TrimLeftFunc(rest, inWord))
			switch {
			case size > maxWord:
				return nil, errorAt(line, "the word %.20q... is longer than %d characters", rest, maxWord)
			case size == 0 && !strings.Contains(marks, rest[:1]):
				return nil, errorAt(line, "the character %.1q has no meaning here; comments begin with #", rest)
			case count == maxTokens:
				return nil, errorAt(line, "the file has more than %d words; shorten its lists", maxTokens)
			}
			t := token{strings.ToLower(rest[:max(size, 1)]), line}
			current, rest, count = append(current, t), rest[len(t.text):], count+1
			switch t.text {
			case "(", "[":
				open = append(open, t)
			case ")", "]":
				if len(open) == 0 || open[len(open)-1].text+t.text != "()" && open[len(open)-1].text+t.text != "[]" {
					return nil, errorAt(line, "this %q closes nothing", t.text)
				}
				open = open[:len(open)-1]
			}
		}
		if len(open) == 0 && !goesOn && len(current) > 0 {
			statements, current = append(statements, current), nil
		}
	}
	if len(open) > 0 {
		return nil, errorAt(open[0].line, "this %q is never closed", open[0].text)
	}
	if len(current) > 0 {
		statements = append(statements, current)
	}
	return statements, nil
}

// An expr is a word, a call, or with the word "[" a list.
type expr struct {
	token
	call bool
	args []*expr
	// key is set in "key = value".
	key string
}

const maxNesting = 64

// parse reads expressions up to a closing bracket or the end, and returns the rest.
func parse(tokens []token, depth int) (list []*expr, rest []token, err error) {
	next := func(text string) bool { return len(tokens) > 0 && tokens[0].text == text }
	for len(tokens) > 0 && !next(")") && !next("]") {
		e := &expr{}
		if len(tokens) > 2 && tokens[1].text == "=" && depth > 0 && inWord(rune(tokens[0].text[0])) {
			e.key, tokens = strings.ReplaceAll(tokens[0].text, "-", "_"), tokens[2:]
		}
		if e.token, tokens = tokens[0], tokens[1:]; strings.ContainsAny(e.text, "=()]") {
			return nil, nil, errorAt(e.line, "a name or a value is missing before this %q", e.text)
		}
		if e.call = e.text == "[" || next("("); e.call {
			if depth == maxNesting {
				return nil, nil, errorAt(e.line, "the graph is too large: brackets are nested more than %d deep", maxNesting)
			}
			if e.text != "[" {
				tokens = tokens[1:]
			}
			if e.args, tokens, err = parse(tokens, depth+1); err != nil {
				return nil, nil, err
			}
			tokens = tokens[1:] // lex has matched the brackets
		}
		list = append(list, e)
	}
	return list, tokens, nil
}

// words flattens lists. It refuses calls and keys.
func words(list []*expr) (out []token, err error) {
	for _, e := range list {
		switch {
		case e.key != "":
			return nil, errorAt(e.line, "%q cannot be set here", e.key)
		case e.text == "[":
			inner, err := words(e.args)
			if err != nil {
				return nil, err
			}
			out = append(out, inner...)
		case e.call:
			return nil, errorAt(e.line, "%s(...) cannot stand here; give it a name on a line of its own", e.text)
		default:
			out = append(out, e.token)
		}
	}
	return out, nil
}

// value returns what follows "key =".
func (e *expr) value() *expr {
	v := *e
	v.key = ""
	return &v
}

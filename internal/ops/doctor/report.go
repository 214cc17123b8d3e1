// Package doctor finds what on a machine would keep a daemon from its job, and
// says how to mend it. It changes nothing, and attaches no program.
package doctor

import (
	"cmp"
	"fmt"
	"strings"
)

// A Level says how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Unknown Level = "unknown" // it could not be checked, from here or yet
	Warning Level = "warning" // it works less well, or may fail
	Fault   Level = "fault"   // it does not work
)

// A Finding is the result of one check on one subject. Scripts rely on its JSON names.
type Finding struct {
	// Role is empty for the machine as a whole.
	Role    string `json:"role,omitempty"`
	Check   string `json:"check"`
	Subject string `json:"subject,omitempty"`
	Level   Level  `json:"level"`
	Text    string `json:"text"`
	// Fix is empty only at the level OK.
	Fix string `json:"fix,omitempty"`
}

// A Report is all the findings.
type Report struct {
	Faults   int       `json:"faults"`
	Warnings int       `json:"warnings"`
	Unknown  int       `json:"unknown"`
	Findings []Finding `json:"findings"`
}

// Text is the report as a terminal shows it.
func (r Report) Text() string {
	var out strings.Builder
	for i, f := range r.Findings {
		if i == 0 || f.Role != r.Findings[i-1].Role {
			fmt.Fprintf(&out, "%s\n", cmp.Or(f.Role, "this machine"))
		}
		level, text := string(f.Level), f.Text
		if f.Level == Warning || f.Level == Fault {
			level = strings.ToUpper(level)
		}
		if f.Subject != "" {
			text = f.Subject + ": " + text
		}
		fmt.Fprintf(&out, "  %-8s %-11s %s\n", level, f.Check, text)
		if f.Fix != "" {
			fmt.Fprintf(&out, "  %-8s %-11s %s\n", "", "fix:", f.Fix)
		}
	}
	fmt.Fprintf(&out, "faults: %d; warnings: %d; unknown: %d\n", r.Faults, r.Warnings, r.Unknown)
	return out.String()
}

// A check adds the findings on one subject to a report.
type check struct {
	report *Report
	about  Finding
}

func (c check) on(name, subject string) check {
	c.about.Check, c.about.Subject = name, subject
	return c
}

func (c check) add(level Level, text, fix string) {
	c.about.Level, c.about.Text, c.about.Fix = level, text, fix
	c.report.Findings = append(c.report.Findings, c.about)
	switch level {
	case Fault:
		c.report.Faults++
	case Warning:
		c.report.Warnings++
	case Unknown:
		c.report.Unknown++
	case OK:
	}
}

func (c check) ok(text string) { c.add(OK, text, "") }

// explained adds one of our own messages, which give the remedy after a semicolon.
func (c check) explained(level Level, message, otherwise string) {
	text, fix, found := strings.Cut(message, "; ")
	if !found {
		fix = otherwise
	}
	c.add(level, text, fix)
}

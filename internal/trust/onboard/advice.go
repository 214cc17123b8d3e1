package onboard

import "strings"

// Advice is what init has found, and what it leaves to the operator. Scripts rely on its JSON names.
type Advice struct {
	Notes    []string `json:"notes,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// FRR and BIRD are what the routing daemon's configuration needs.
	FRR  string `json:"frr,omitempty"`
	BIRD string `json:"bird,omitempty"`
	// Next are the commands to run.
	Next []string `json:"next"`
}

// Text is the advice about the file at path, as a terminal shows it.
func (a Advice) Text(path string) string {
	indent := func(lines string) string {
		return "  " + strings.ReplaceAll(strings.TrimSpace(lines), "\n", "\n  ") + "\n"
	}
	text := ""
	for _, note := range a.Notes {
		text += "Note: " + note + ".\n"
	}
	for _, warning := range a.Warnings {
		text += "WARNING: " + warning + ".\n"
	}
	if a.FRR != "" {
		text += "If this router runs FRR, add to its configuration:\n" + indent(a.FRR)
	}
	if a.BIRD != "" {
		text += "If it runs BIRD 2, add:\n" + indent(a.BIRD)
	}
	return text + "Wrote " + path + ". Next:\n" + indent(strings.Join(a.Next, "\n"))
}

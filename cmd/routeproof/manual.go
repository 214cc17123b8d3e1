package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

// manualCommand is for packaging. The pages come from the commands' own help, so they cannot drift from it.
func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual FOLDER", Short: "Write a man page for each command", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			date := time.Now()
			if epoch, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64); err == nil {
				date = time.Unix(epoch, 0)
			}
			return writeManual(cmd.Root(), args[0], date.UTC().Format(time.DateOnly))
		}),
	}
}

func writeManual(cmd *cobra.Command, dir, date string) error {
	for _, sub := range documented(cmd) {
		if err := writeManual(sub, dir, date); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(dir, pageName(cmd)+".8"), []byte(manPage(cmd, date)), 0o644)
}

func documented(cmd *cobra.Command) (subs []*cobra.Command) {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() && sub.Name() != "completion" {
			subs = append(subs, sub)
		}
	}
	return subs
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

// rootSections are the part of routeproof(8) that no command's help holds.
const rootSections = `.SH EXIT STATUS
0 for done, 1 for failed or a fault found, and 2 for wrong usage or configuration.
.SH FILES
.TP
.I /etc/routeproof/ROLE.toml
The configuration that the unit routeproof\-ROLE reads.
.TP
.I /var/lib/routeproof/ROLE
That daemon's state and identity.
.TP
.I /usr/share/routeproof
Commented example configurations, alert rules and a dashboard.
.TP
.I /usr/share/doc/routeproof/docs
The manual: begin with README.md. Every key is in reference/configuration.md.
`

func manPage(cmd *cobra.Command, date string) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH %s 8 %s \"routeproof %s\"\n", strings.ToUpper(pageName(cmd)), date, buildVersion().Version)
	fmt.Fprintf(&page, ".SH NAME\n%s \\- %s\n.SH SYNOPSIS\n.B %s\n", pageName(cmd), roff(cmd.Short), roff(cmd.UseLine()))
	fmt.Fprintf(&page, ".SH DESCRIPTION\n%s", paragraphs(cmp.Or(cmd.Long, cmd.Short+".")))
	if subs := documented(cmd); len(subs) > 0 {
		page.WriteString(".SH COMMANDS\n")
		for _, sub := range subs {
			fmt.Fprintf(&page, ".TP\n.BR %s (8)\n%s\n", roff(pageName(sub)), roff(sub.Short))
		}
	}
	page.WriteString(".SH OPTIONS\n")
	for line := range strings.Lines(cmd.LocalFlags().FlagUsages() + cmd.InheritedFlags().FlagUsages()) {
		if flag, usage, ok := strings.Cut(strings.TrimSpace(line), "   "); ok && strings.HasPrefix(flag, "-") {
			fmt.Fprintf(&page, ".TP\n.B %s\n", roff(flag))
			line = usage
		}
		page.WriteString(roff(strings.TrimSpace(line)) + "\n")
	}
	fmt.Fprintf(&page, ".SH EXAMPLES\n.nf\n%s\n.fi\n", roff(cmd.Example))
	if cmd.HasParent() {
		fmt.Fprintf(&page, ".SH SEE ALSO\n.BR %s (8)\n", roff(pageName(cmd.Parent())))
	} else {
		page.WriteString(rootSections)
	}
	return page.String()
}

// paragraphs lets prose be filled, and keeps indented lines as they are.
func paragraphs(text string) (out string) {
	for line := range strings.SplitSeq(strings.TrimSpace(text), "\n") {
		switch {
		case line == "":
			out += ".PP\n"
		case line[0] == ' ':
			out += ".nf\n" + roff(line) + "\n.fi\n"
		default:
			out += roff(line) + "\n"
		}
	}
	return strings.ReplaceAll(out, ".fi\n.nf\n", "")
}

// roff makes text print as it is, so that examples can be pasted into a shell.
func roff(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '-':
			out.WriteString(`\-`)
		case r > '~' || strings.ContainsRune("\\'\"`^~", r):
			out.WriteString(cmp.Or(glyphs[r], fmt.Sprintf(`\[u%04X]`, r)))
		default:
			out.WriteRune(r)
		}
	}
	return strings.TrimPrefix(strings.ReplaceAll("\n"+out.String(), "\n.", "\n\\&."), "\n")
}

var glyphs = map[rune]string{'\\': `\e`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '^': `\(ha`, '~': `\(ti`}

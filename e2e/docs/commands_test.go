package docs

import (
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A command is what its help says.
type command struct {
	name        string
	subcommands map[string]command
	flags       map[string]bool // whether each takes a value
}

var flagHelp = regexp.MustCompile(`^\s+(?:(-\w), )?(--[\w-]+)( \S+)?  `)

var routeproof = sync.OnceValue(func() command { return readHelp("routeproof") })

func readHelp(name string) command {
	c, section := command{name, map[string]command{}, map[string]bool{}}, ""
	help := Must(exec.Command(Binary(), append(strings.Fields(name)[1:], "--help")...).Output())
	for line := range strings.Lines(string(help)) {
		switch m := flagHelp.FindStringSubmatch(line); {
		case !strings.HasPrefix(line, " "):
			section = strings.TrimSpace(line)
		case section == "Available Commands:":
			word := strings.Fields(line)[0]
			c.subcommands[word] = readHelp(name + " " + word)
		case strings.HasSuffix(section, "Flags:") && m != nil:
			c.flags[m[1]], c.flags[m[2]] = m[3] != "", m[3] != ""
		}
	}
	return c
}

// check finds the subcommands and flags among args that do not exist.
func (c command) check(args []string) error {
	for i := 0; i < len(args); i++ {
		if arg := args[i]; len(arg) > 1 && arg[0] == '-' {
			flag, _, joined := strings.Cut(arg, "=")
			takesValue, known := c.flags[flag]
			if !known {
				return fmt.Errorf("%s has no flag %s", c.name, flag)
			}
			if takesValue && !joined {
				i++
			}
		} else if sub, known := c.subcommands[arg]; known {
			c = sub
		} else if len(c.subcommands) > 0 {
			return fmt.Errorf("%s has no command %s", c.name, arg)
		}
	}
	return nil
}

// leaves returns the names of the commands that do work, without those that cobra adds.
func (c command) leaves() (names []string) {
	if len(c.subcommands) == 0 {
		return []string{c.name}
	}
	for word, sub := range c.subcommands {
		if word != "help" && word != "completion" {
			names = append(names, sub.leaves()...)
		}
	}
	return names
}

var (
	quoted = regexp.MustCompile(`"[^"\n]*"|'[^'\n]*'`)
	// blank is a continued line or a comment.
	blank     = regexp.MustCompile(`(?m)\\\n|(^| )#.*`)
	separator = regexp.MustCompile(`[|&;()<>\n]| -- `)
	program   = regexp.MustCompile(`^\s*(?:[A-Z_]+=\S* +|sudo +)*(?:\S*bin/)?(routeproof|make) (.*)`)
)

// checkCommands checks each use of routeproof and make in a script, and runs none of them.
func checkCommands(t *testing.T, script string) (err error) {
	for _, line := range separator.Split(blank.ReplaceAllString(quoted.ReplaceAllString(script, "QUOTED"), " "), -1) {
		m := program.FindStringSubmatch(line)
		if m == nil {
			continue
		}
		if args := strings.Fields(m[2]); m[1] == "make" {
			err = errors.Join(err, checkTargets(t, args))
		} else {
			err = errors.Join(err, routeproof().check(args))
		}
	}
	return err
}

func checkTargets(t *testing.T, args []string) error {
	makefile := string(Must(fs.ReadFile(sourceTree(t), "Makefile")))
	for _, arg := range args {
		if !strings.Contains(arg, "=") && !strings.HasPrefix(arg, "-") && !strings.Contains(makefile, "\n"+arg+":") {
			return fmt.Errorf("make has no target %s", arg)
		}
	}
	return nil
}

func loadShell(t *testing.T, snippet string) error {
	return errors.Join(loadWith("sh", "-n")(t, snippet), checkCommands(t, snippet))
}

func TestCommandsInProseExist(t *testing.T) {
	// The formats have constants such as "routeproof spider log v1".
	constant := regexp.MustCompile(`^routeproof .*\b(v|bit )\d+\b`)
	for _, p := range pages(t, sourceTree(t)) {
		for _, span := range slices.DeleteFunc(p.spans(), constant.MatchString) {
			if err := checkCommands(t, span); err != nil {
				t.Errorf("%s: %v", p.path, err)
			}
		}
	}
}

func TestReferenceHasEveryCommand(t *testing.T) {
	reference := readPage(t, sourceTree(t), "docs/reference/commands.md")
	for _, name := range routeproof().leaves() {
		if !slices.ContainsFunc(reference.spans(), func(span string) bool { return strings.HasPrefix(span+" ", name+" ") }) {
			t.Errorf("%s does not list %s", reference.path, name)
		}
	}
}

func TestWrongCommandsAreFound(t *testing.T) {
	for script, want := range map[string]string{
		"routeproof lab --name x up --carrier=id # routeproof gone": "<nil>",
		"sudo routeproof lab exec e -- ip -4 route | grep -v x":     "<nil>",
		"apt remove routeproof && make bench BENCH=\"rib --quick\"": "<nil>",
		"# first\nsudo bin/routeproof spider proove":                "routeproof spider has no command proove",
		"cd try && routeproof status -x":                            "routeproof status has no flag -x",
		"routeproof lab exec v -- routeproof stat":                  "routeproof has no command stat",
		"FUZZTIME=1s make fuz":                                      "make has no target fuz",
	} {
		if got := fmt.Sprint(checkCommands(t, script)); got != want {
			t.Errorf("%q: got %s; want %s", script, got, want)
		}
	}
}

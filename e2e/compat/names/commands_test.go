package names

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/release"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// flagLine finds a flag's shorthand, name, kind of value and default in its help.
var flagLine = regexp.MustCompile(`^\s+(?:(-\w), )?(--[\w-]+)( \S+)?  .*?(?:\(default (".*"|\S+)\))?$`)

// addCommand adds what the help of a command says, and that of the commands under it.
func (s set) addCommand(t *testing.T, binary string, words ...string) {
	name, section := strings.Join(append([]string{"routeproof"}, words...), " "), ""
	s[name] = true
	help := Must(exec.CommandContext(t.Context(), binary, append(words, "--help")...).Output())
	for line := range strings.SplitSeq(string(help), "\n") {
		switch flag := flagLine.FindStringSubmatch(line); {
		case !strings.HasPrefix(line, " "):
			section = line
		case section == "Available Commands:":
			s.addCommand(t, binary, append(words, strings.Fields(line)[0])...)
		case section == "Aliases:":
			for alias := range strings.SplitSeq(strings.TrimSpace(line), ", ") {
				s[name+", also called "+alias] = true
			}
		case strings.HasSuffix(section, "Flags:") && flag != nil:
			kind := "without a value"
			if flag[3] != "" {
				kind = "with a value"
			}
			s[fmt.Sprintf("%s %s, %s, and the default (%s)", name, flag[2], kind, flag[4])] = true
			if flag[1] != "" {
				s[fmt.Sprintf("%s %s for %s", name, flag[1], flag[2])] = true
			}
		}
	}
}

func TestCommandsAndFlagsRemain(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		old, now := set{}, set{}
		old.addCommand(t, r.Binary(t))
		now.addCommand(t, Binary())
		wantFound(t, "commands and flags", len(old), 400)
		for _, gone := range old.without(now) {
			t.Errorf("gone: %s", gone)
		}
	})
}

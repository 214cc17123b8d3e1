package doctor

import (
	"slices"
	"strings"
	"testing"
)

func ruleset(policy, rules, others string) string {
	return "table inet fw {\n\tchain in {\n\t\ttype filter hook input priority filter; policy " + policy + ";\n\t\t" + rules + "\n\t}\n\n\tchain other {\n\t\t" + others + "\n\t}\n}\n"
}

var rulesets = map[string]bool{
	"":                                   false,
	ruleset("accept", "", "drop"):        false,
	ruleset("drop", "iif lo accept", ""): true,
	ruleset("accept", "tcp dport 23 drop", ""):                                false,
	ruleset("accept", "counter packets 4 bytes 90 reject with icmpx", ""):     true,
	ruleset("accept", "udp dport 47806 drop", ""):                             true,
	ruleset("drop", "udp dport { 53, 47806 } accept", ""):                     false,
	ruleset("drop", "jump other", "udp dport 47806 accept"):                   false,
	ruleset("drop", "counter packets 1478060 bytes 0 iif lo accept", ""):      true,
	ruleset("accept", "udp dport 47806 accept\n\t\tudp dport 47806 drop", ""): false,
}

func TestClosedChains(t *testing.T) {
	for rules, closed := range rulesets {
		if got := closedChains(rules); slices.Equal(got, []string{"inet fw in"}) != closed || !closed && got != nil {
			t.Errorf("got %q for\n%s", got, rules)
		}
	}
}

func FuzzRuleset(f *testing.F) {
	for rules := range rulesets {
		f.Add(rules)
	}
	f.Fuzz(func(t *testing.T, rules string) {
		if got := closedChains(rules); len(got) > strings.Count(rules, " hook input ") {
			t.Fatalf("%q are more than the input chains", got)
		}
	})
}

package review

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func reviewed(text string) *Report {
	return Review(Must(Subjects(Must(policy.Parse("test.pvr", []byte("elector 100\n"+text))))))
}

func TestImplements(t *testing.T) {
	for _, c := range []struct{ graph, promise, problem string }{
		{"min(1, 2)", "within(1, 2, hops = 1)", ""},
		{"min(min(1, 2), 3)", "min(1, 2, 3)", ""},
		{"min(1, 2, 3)", "min(1, exists(2, 3))", ""},
		{"min(1, within(2, 3, hops = 1))", "min(1, exists(2, 3))", ""},
		{"within(1, within(2, 3, hops = 1), hops = 1)", "within(1, 2, 3, hops = 2)", ""},
		{"min(filter(filter(1, on_path = 7), community = 1:1))", "min(filter(1, community = 1:1, on_path = 7))", ""},
		{"min(filter(1, on_path = 7))", "optional(filter(1, on_path = [7, 8]))", ""},
		{"no_longer(1, than = [2, 3])", "no_longer(1, 2, than = 3)", ""},
		{"min(1)", "min(1, 2)", "the graph may disregard a route from AS2, which the promise counts"},
		{"min(1, 2)", "min(1)", "the graph may export a route from AS2, which the promise does not always allow"},
		{"within(1, 2, hops = 3)", "within(1, 2, hops = 2)", "allows one that is 3 hops longer, and the promise 2"},
		{"min(1, exists(2, 3))", "min(1, 2, 3)", "beside a route from AS2 the graph allows a route of any length"},
		{"min(filter(1, not_on_path = 7))", "min(1)", "may disregard a route from AS1"},
		{"exists(filter(min(1, 2), on_path = 7))", "exists(filter(1, 2, on_path = 7))", "may disregard a route from AS1 with on_path = 7"},
		{"min(1, 2)", "no_longer(1, 2, than = 3)", "may disregard a route told to AS3"},
		{"min(2, exists(1, 3))", "min(1, exists(2, 3))", "no step that matches the promise's minimum over exists(AS2, AS3)"},
	} {
		p := reviewed("export " + c.graph + " to 9\npromise " + c.promise + " to 9\nallow needed").Promises[0]
		if p.Implements != (c.problem == "") || !strings.Contains(strings.Join(p.Problems, "\n"), c.problem) {
			t.Errorf("%s for %s: %v, %q", c.graph, c.promise, p.Implements, p.Problems)
		}
	}
}

// From no access at all, the lines that the report asks for make a promise verifiable,
// and each of them is needed. Routes are revealed only where they must be.
func TestMissingIsExact(t *testing.T) {
	for text, reveals := range map[string]string{
		"b = min(1, 2)":                                            "",
		"b = within(all, hops = 2)":                                "",
		"b = no_longer(1, 2, than = others)":                       "",
		"a = filter(1, 2, on_path = 7)\nb = exists(a, 3)":          "",
		"a = min(2, 3)\nb = min(1, a)":                             "",
		"a = exists(2, 3)\nb = exists(1, a)":                       "",
		"a = exists(2, 3)\nb = min(1, a)":                          "a = exists(AS2, AS3) (line 2)",
		"a = min(1, 2)\nf = filter(a, on_path = 7)\nb = exists(f)": "a = minimum(AS1, AS2) (line 2)",
	} {
		text += "\npromise b to 9\n"
		before := reviewed(text)
		var fixes []string
		for _, m := range before.Promises[0].Missing {
			if fixes = append(fixes, m.Allow); (m.Reveals != "") != (m.Right == "value") {
				t.Errorf("%+v", m)
			}
		}
		after := reviewed(text + strings.Join(fixes, "\n"))
		if before.OK || !after.OK {
			t.Errorf("%s%q gives\n%s", text, fixes, after)
		}
		for _, l := range after.Learns {
			var want []Route
			if l.Network == 9 && reveals != "" {
				want = []Route{{Variable: reveals, Needed: true}}
			}
			if !slices.EqualFunc(l.Routes, want, func(a, b Route) bool { return a.Variable == b.Variable && a.Needed == b.Needed }) {
				t.Errorf("%sAS%d learns %+v", text, l.Network, l.Routes)
			}
		}
		for i, fix := range fixes {
			if reviewed(text + strings.Join(slices.Delete(slices.Clone(fixes), i, i+1), "\n")).OK {
				t.Errorf("%s%q is not needed", text, fix)
			}
		}
	}
}

func TestReportSaysWhatIsRevealed(t *testing.T) {
	text := reviewed(`i = min(1, 2)
		c = composite(i, as = exists(1, 2))
		export c to 9
		promise min(1, 2) to 9
		promise min(filter(1, community = 5:6), exists(2)) to 8
		allow needed
		allow 8 value 1`).String()
	for _, want := range []string{
		`AS9 lacks "inside" on c \(line 3\); add: allow 9 inside c`,
		`AS8 lacks "value" on exists\(AS2\) \(line 6\); give it a name.*\n +That is more than BGP reveals: AS8 would learn the AS path that exists\(AS2\) chooses`,
		`AS8 learns\n.*\n +ROUTES +the route from AS1, which no promise needs`,
		`which of 5:6 a route`, `ALL its communities`, `another network reads the route from itself`,
		`a withheld route is not caught`,
	} {
		if !regexp.MustCompile(want).MatchString(text) {
			t.Errorf("%q is not in\n%s", want, text)
		}
	}
}

package policy

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func lines(n int, format string) (text string) {
	for i := range n {
		text += strings.NewReplacer("THIS", fmt.Sprint(i+1), "LAST", fmt.Sprint(i)).Replace(format)
	}
	return text
}

// Each text follows the line "elector 64500", and each error names its line.
var refusals = []struct{ text, want string }{
	{"a = minimum(1, b)\nb = exists(a)\npromise a to 9", ":3: the graph has a cycle: a needs b needs a"},
	{"promise exists(1) to 9\na = minimum(a)", ":3: the graph has a cycle: a needs a"},
	{"a = composite(minimum(1),\n as = a)\npromise a to 9", ":3: the graph has a cycle"},

	{"\npromise filter(1, on_path = 2) to 9", ":3: the graph is ill-typed: a network gets one route"},
	{"promise 1 to 9", ":2: the graph is ill-typed: a network gets one route"},
	{"promise [minimum(1)] to 9", ":2: the graph is ill-typed: a network gets one route"},
	{"a = no_longer(1, than = 2)\npromise minimum(a) to 9", ":2: the graph is ill-typed: no_longer compares exports"},
	{"promise minimum(1,\n hops = 2) to 9", ":3: the graph is ill-typed: minimum takes no parameter"},
	{"promise within(1) to 9", ":2: the graph is ill-typed: within needs its margin"},
	{"promise within(1, hops = 1, hops = 2) to 9", ":2: the graph is ill-typed: within takes hops, each once"},
	{"promise within(1, hops = 99) to 9", `:2: hops is "99"; give a whole number from 0 to 31`},
	{"promise no_longer(1) to 9", ":2: the graph is ill-typed: no_longer needs networks"},
	{"promise no_longer(1, than = 9) to 9", ":2: there is no other network"},
	{"promise minimum() to 9", ":2: the graph is ill-typed: minimum has no routes"},
	{"promise min(filter(1)) to 9", ":2: the graph is ill-typed: filter needs one of"},
	{"promise min(filter(1, community = 64666)) to 9", `:2: the graph is ill-typed: "64666" is not a community`},
	{"promise min(filter(1, on_path = 1:2)) to 9", `:2: "1:2" is neither an AS number nor a group`},
	{"promise min(filter(1, on_path = [])) to 9", ":2: the list for on_path is empty"},
	{"promise composite(min(1)) to 9", ":2: the graph is ill-typed: write composite("},
	{"promise composite(min(1), as = min(exists(1))) to 9", `:2: the graph is ill-typed: "as" takes one choice`},
	{"promise composite(min(composite(min(1), as = min(1))), as = min(1)) to 9", ":2: the graph is ill-typed: a composite cannot hold another"},
	{"\npromise composite(exists(1, 2), as = min(1, 2)) to 9", `:3: the composite's inside does not keep what "as" declares: beside a route from AS1`},
	{"a = filter(1, on_path = 2)\npromise min(a) to 9\nallow 9 value a", `:4: the graph is ill-typed: "value" does not apply to "a"`},
	{"a = min(1)\npromise a to 9\nallow 9 inside a", `:4: the graph is ill-typed: "inside" does not apply`},

	{"group g = " + lines(510, "THIS ") + "\npromise min(g) to 9000 9001", ":3: the graph is too large: it has more than 512 vertices"},
	{"neighbours " + lines(513, "THIS ") + "\npromise min(1) to 9", ":2: the graph is too large: it has more than 512 neighbours"},
	{"a0 = 1\n" + lines(17, "aTHIS = min(aLAST)\n") + "promise a17 to 9", ":19: the graph is too large: a route passes more than 16 operators"},
	{"a0 = 1\n" + lines(12, "aTHIS = min(aLAST, aLAST)\n") + "promise a12 to 9", "the graph is too large: it has more than 512 vertices"},
	{"a0 = 1\n" + lines(13, "aTHIS = [filter(aLAST, on_path = 1), filter(aLAST, on_path = 2)]\n") + "promise min(a13) to 9", "the graph is too large: routes reach operators by more than 4096 ways"},
	{"a0 = 1\n" + lines(50, "aTHIS = [aLAST, aLAST]\n") + "promise min(a50) to 9", "the graph is too large: with its names written out"},
	{"a0 = 1\n" + lines(99, "aTHIS = aLAST\n") + "promise min(a99) to 9", "names are nested more than 64 deep"},
	{"promise " + strings.Repeat("min(", 99) + "1" + strings.Repeat(")", 99) + " to 9", ":2: the graph is too large: brackets are nested"},
	{"group g = " + lines(65, "THIS ") + "\npromise min(g) to 99\nallow 99 value g", "AS99 reads more than 64 variables"},
	{strings.Repeat("scope ::/0\n", 100_001), ":100001: the file has more than 200000 words"},

	{"promise minimum(1 to 9", `:2: this "(" is never closed`},
	{"promise minimum(1] to 9", `:2: this "]" closes nothing`},
	{"promise minimum(1; 2) to 9", `:2: the character ";" has no meaning`},
	{"promise maximum(1) to 9", `:2: there is no operator "maximum"`},
	{"promise min(peers) to 9", `:2: "peers" is not defined`},
	{"promise min(1) 9", ":2: write it as: promise EXPRESSION to NETWORKS"},
	{"promiss min(1) to 9", `:2: "promiss" begins no statement`},
	{"promise min(1) to 9\npromise min(2) to 9", ":3: AS9 already has its promise on line 2"},
	{"promise min(1, 64500) to 9", ":2: the elector, AS64500, stands as its own neighbour"},
	{"unchecked 9\npromise min(1) to 9", ":3: AS9 is unchecked"},
	{"a = min(1)\na = min(2)", `:3: "a" is defined twice`},
	{"as5 = min(1)", `:2: "as5" cannot be a name`},
	{"a = min(1)\npromise min(1) to 9", `:2: "a" leads to no export or promise`},
	{"promise min(1) to 9\nallow 9 read best", `:3: "best" is not defined`},
	{"a = min(1)\npromise a to 9\nallow 7 read a", ":4: AS7 takes no part"},
	{"promise min(1) to 9\nallow 9 read", `:3: write "allow needed", or`},
	{"promise min(1) to 9\nwatch 10.0.0.1/8 for 9", `:3: "10.0.0.1/8" has host bits set`},
	{"scope ::/0\npromise min(1) to 9\nwatch 10.0.0.0/8 for 9", ":4: 10.0.0.0/8 is outside the scope"},
	{"promise min(1) to 9\nwatch 10.0.0.0/8 for 1", ":3: AS1 is promised nothing"},
	{"elector 64501", ":2: elector has no value, or more than it takes"},
	{"version 2", ":2: version is 2, and this build reads version 1"},
	{"window 5", `:2: window is "5"`},
	{"", "test.pvr: it promises nothing"},
}

func TestRefusals(t *testing.T) {
	for _, c := range refusals {
		_, err := Parse("test.pvr", []byte("elector 64500\n"+c.text))
		if !errors.As(err, new(config.Error)) || !strings.Contains(err.Error(), c.want) || c.text != "" && !strings.ContainsAny(err.Error()[9:10], "123456789") {
			t.Errorf("%.80q\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

const tidy = `elector 64500
point ams
window 30s
scope 10.0.0.0/8 2001:db8::/32
group peers = 64501 64502
best = within(filter(peers, not_community = no-export), hops = 1)
promise best to 64510
watch 10.1.0.0/16 for 64510
allow 64510 read walk best
`

func TestFilesAsPeopleTypeThem(t *testing.T) {
	untidy := "\ufeffElector = AS64500 # us\r\nPOINT \"AMS\"\r\n\twindow 30S \r\nscope = [\"10.0.0.0/8\",\r\n \"2001:DB8::/32\"]\r\n" +
		"Promise Best to as64510\r\ngroup Peers = 64502,\r\n\u00a064501, 64501\r\n" +
		"best=Within (\r\n filter(peers,not-community=“NO_EXPORT”), # why\r\n hops=1,)\r\nwatch 10.1.0.0/16 for 64510\r\nallow 64510 to read, walk best"
	path := filepath.Join(t.TempDir(), "untidy.pvr")
	Check(t, os.WriteFile(path, []byte(untidy), 0o600))
	want, got := Must(Parse("tidy", []byte(tidy))), Must(Load(path))
	if want.Window != 30*time.Second || want.Point != "ams" || len(want.Scope) != 2 || len(want.Plan.Vertices) != 6 || len(want.Watch[64510]) != 1 {
		t.Errorf("the tidy file reads as %+v", want)
	}
	if got.Places = want.Places; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

// A name that is used inside a composite and outside it never opens the inside.
func TestAllowKeepsOutOfComposites(t *testing.T) {
	p := Must(Parse("", []byte(`elector 1
		clean = filter(2, 3, not_on_path = 4)
		promise composite(minimum(clean), as = exists(clean)) to 9
		allow 9 read walk clean`)))
	for v := range p.Plan.Rights(p.Access, 9) {
		if p.Places[v].Inside >= 0 {
			t.Errorf("AS9 sees %s inside", p.Plan.Vertices[v].Describe())
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(tidy)
	for _, c := range refusals {
		if len(c.text) < 200 {
			f.Add("elector 64500\n" + c.text + "\nallow needed")
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := Parse("", []byte(text)); err != nil && !errors.As(err, new(config.Error)) {
			t.Error(err)
		}
	})
}

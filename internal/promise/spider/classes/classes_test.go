package classes

import (
	"bytes"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// policyText writes a file from lines such as `a: from = [1]; max_length = 2` for a
// class, and `3: a > b; watch = [...]` for a promise.
func policyText(lines ...string) []byte {
	text := "elector = 100\nproducers = [1, 2]\n"
	for _, line := range lines {
		name, rest, _ := strings.Cut(line, ":")
		switch rest = strings.ReplaceAll(rest, ";", "\n"); {
		case name == "":
			text += rest + "\n"
		case name[0] <= '9':
			chain, rest, _ := strings.Cut(rest, "\n")
			text += fmt.Sprintf("[[promise]]\nto = [%s]\nprefer = [%q]\n%s\n", name, chain, rest)
		default:
			text += fmt.Sprintf("[[class]]\nname = %q\n%s\n", name, rest)
		}
	}
	return []byte(text)
}

func TestCheck(t *testing.T) {
	const a, b, c, rest = "a: from = [1]", "b: from = [2]", "c: otherwise = true", "b: otherwise = true"
	var tangled []string
	for i := range 40 {
		tangled = append(tangled, fmt.Sprintf(`t%d: community = ["1:%d"]; not_community = ["2:%d"]; large_community = ["1:1:1"]; not_large_community = ["1:1:1"]`, i, i, i))
	}
	for _, test := range []struct {
		want  string
		lines []string
	}{
		{"", []string{a, "b: not_from = [1]", "3: a > b > null"}},
		{"", []string{"a: not_on_path = [1]", "b: from = [1]", c, "3: a > b"}},
		{"", []string{`:scope = ["10.0.0.0/8"]`, `a: prefix = ["10.0.0.0/8"]`, "3: a > null"}},
		{"", []string{`a: prefix = ["10.0.0.0/8"]`, rest, "3: a > null > b", "4: b > null > a"}},
		{"", []string{a, rest, `3: a > b; scope = ["0.0.0.0/0"]`, `4: b > a; scope = ["::/0"]`}},
		{"", []string{a, rest, "3: null > a > b", "4: b > a > null"}},
		{"", []string{`:[groups]; Near = ["AS1", " 0.2 "]`, `A: from = [" NEAR "]; split_by_length = 3`, rest, "3: A/1 > b > a/3+"}},

		{"cycle, a > b > c > a", []string{a, b, c, "3: a > b > c > a"}},
		{"cycle, a > a", []string{a, rest, "3: a > a"}},
		{"cycle, a > null > a", []string{a, rest, "3: a > null > a"}},
		{`"a" and "b" overlap: both hold a route from AS1, with community 1:1`, []string{a, `b: community = ["1:1"]`, c, "3: a > b"}},
		{"overlap: both hold a route with a path of length 3", []string{"a: max_length = 3", "b: min_length = 3", "3: a > b"}},
		{"overlap: both hold a route to 10.1.0.0/16", []string{`a: prefix = ["10.0.0.0/8"]`, `b: prefix = ["10.1.0.0/16"]`, c, "3: a > b"}},
		{"overlap: both hold a route from AS1", []string{a, "b: on_path = [1]", c, "3: a > b"}},
		{"overlap: both hold any route", []string{rest, c, "3: b > c"}},
		{"no class holds a route from an AS that no class names", []string{a, b, "3: a > b"}},
		{"no class holds a route with a path of length 3", []string{"a: max_length = 2", "b: min_length = 4", "3: a > b"}},
		{"no class holds a route to ::/0", []string{`a: prefix = ["0.0.0.0/0"]`, "3: a > null"}},
		{"no class holds a route from AS1, with a path of length 3", []string{`a: from = ["self", 1]; max_length = 2`, `b: not_from = ["self", 1]`, "3: a > b"}},
		{"without community 1:1, with large community 1:2:3", []string{`a: community = ["1:1"]`, `b: not_community = ["1:1"]; not_large_community = ["1:2:3"]`, "3: a > b"}},
		{`AS3 is promised "a" over "b", but AS4 is promised "b" over "a"`, []string{a, rest, "3: a > b", "4: b > a"}},
		{"contradict", []string{a, rest, "3: a > null > b", "4: b > null > a"}},
		{`AS4 is promised "b" over "c", but AS5 is promised "c" over "a"`, []string{a, b, c, "3: a > b", "4: b > c", "5: c > a"}},
		{"prefix in 10.0.0.0/8", []string{a, rest, "3: a > b", `4: b > a; scope = ["10.0.0.0/8"]`}},
		{"too many combinations", append(tangled, c, "3: c > null")},

		{`names "x", which is not a class`, []string{c, "3: c > x"}},
		{"prefers nothing", []string{c, "3: c"}},
		{"AS3 already has a promise", []string{c, "3: c > null", "3: c > null"}},
		{"its own neighbour", []string{c, "100: c > null"}},
		{`"null", which is taken`, []string{"null: otherwise = true", "3: null"}},
		{`from: "custmers" is neither an AS number nor a name in [groups]`, []string{`a: from = ["custmers"]`, rest, "3: a > b"}},
		{"not_from: the list is empty", []string{"a: not_from = []", "3: a > null"}},
		{"each half is at most 65535", []string{`a: community = ["70000:1"]`, rest, "3: a > b"}},
		{`did you mean "10.0.0.0/8"`, []string{c, `3: c > null; watch = ["10.0.0.1/8"]`}},
		{"watches ::/0, which is outside its scope", []string{c, `3: c > null; watch = ["::/0"]; scope = ["0.0.0.0/0"]`}},
		{"wholly outside", []string{`:scope = ["::/0"]`, c, `3: c > null; scope = ["0.0.0.0/0"]`}},
		{"more than 255 classes", []string{a + "; split_by_length = 200", rest + "; split_by_length = 56", "3: a > b"}},
		{`nearest known key is "class.on_path"`, []string{"a: onpath = [1]", "3: a > null"}},
		{"version is 2", []string{":version = 2", c, "3: c > null"}},
	} {
		_, err := Parse("file", policyText(test.lines...))
		if (err == nil) != (test.want == "") || err != nil && !strings.Contains(err.Error(), test.want) {
			t.Errorf("%.200q gives %v, want %q", test.lines, err, test.want)
		}
	}
}

var (
	key  = sign.FromSeed(100, [32]byte{})
	keys = sign.RingOf(key)

	tiers = []string{
		`favourite: from = [1, 77777]; not_community = ["1:1"]`, `hidden: community = ["1:1"]`,
		`regional: not_from = [1, 77777]; not_community = ["1:1"]; prefix = ["10.0.0.0/8"]; large_community = ["1:2:3"]`,
		"remainder: otherwise = true; split_by_length = 2",
		`3: favourite > regional > remainder > null > hidden; watch = ["10.0.0.0/8"]`, `4: favourite > null; watch = ["192.0.2.0/24"]`,
	}
)

func sealed(lines ...string) *Sealed {
	return Must(Must(Parse("file", policyText(lines...))).Seal(key))
}

func TestANeighbourIsToldOnlyWhatItNeeds(t *testing.T) {
	s := sealed(tiers...)
	for asn, want := range map[uint32][]string{
		1: {"any route not tagged 1:1", "any route tagged 1:1"},
		2: {"any route tagged 1:1", "any route not tagged 1:1, tagged 1:2:3, within 10.0.0.0/8", "any other route of length 0 to 1", "any other route of length 2 or more"},
	} {
		terms := Must(OpenTerms(keys, Must(s.Terms(asn)).Signed))
		var got []string
		for _, c := range terms.Summary().Classes {
			got = append(got, c.Name+c.Holds)
		}
		if !slices.Equal(got, want) || terms.Promise != nil || terms.Producers != nil || terms.Policy != s.Digest {
			t.Errorf("AS%d is told %q, want %q", asn, got, want)
		}
	}
	made := Must(s.Terms(3))
	if opened := Must(OpenTerms(keys, made.Signed)); !reflect.DeepEqual(opened.Summary(), made.Summary()) || opened.Promise.Watches(netip.MustParsePrefix("192.0.2.0/24")) {
		t.Errorf("a consumer reads %+v", opened.Summary())
	}
	if _, err := s.Terms(9); err == nil {
		t.Error("a stranger gets terms")
	}
	if sealed(tiers...).Digest != s.Digest || sealed(append(tiers[:5:5], "4: favourite > null")...).Digest == s.Digest {
		t.Error("the digest does not follow the policy")
	}
	r := route.Via(2).With(route.NewTags([]uint32{1<<16 | 1, 5}, []route.Large{{1, 2, 3}, {4, 5, 6}}))
	if got := s.Classes.Reduce(r).String(); got != "2 [1:1 1:2:3]" {
		t.Errorf("reduced to %s", got)
	}
}

// If a producer and a consumer could be given different classes under one digest,
// each could see what it expects while the promise is broken.
func TestAnElectorCannotTellTwoStories(t *testing.T) {
	s := sealed("a: from = [1]", "b: otherwise = true", "3: a > b")
	other := sealed("a: from = [2]", "b: otherwise = true", "3: a > b")
	other.edition, other.secret, other.views = s.edition, s.secret, s.views
	for _, asn := range []uint32{1, 3} {
		if _, err := OpenTerms(keys, Must(other.Terms(asn)).Signed); err == nil || !strings.Contains(err.Error(), "are not the ones") {
			t.Errorf("AS%d accepts other classes: %v", asn, err)
		}
	}
	s.Classes[1].otherwise = false
	s.views = s.survey.views(s.secret, s.Producers)
	if _, err := OpenTerms(keys, Must(s.Terms(3)).Signed); err == nil || !strings.Contains(err.Error(), "overlap") {
		t.Errorf("a consumer accepts classes that overlap: %v", err)
	}
}

// Whatever passes the check puts a route in one class, for its producer too.
func FuzzParse(f *testing.F) {
	f.Add(policyText(tiers...), uint8(2), uint8(1))
	f.Fuzz(func(t *testing.T, text []byte, hop, tag uint8) {
		p, err := Parse("file", text)
		if err != nil {
			return
		}
		s := Must(p.Seal(sign.FromSeed(p.Elector, [32]byte{})))
		for _, asn := range p.Producers[:min(len(p.Producers), 4)] {
			terms := Must(OpenTerms(sign.Trusted{}, Must(s.Terms(asn)).Signed))
			r := route.Via(asn, uint32(hop)).With(route.NewTags([]uint32{1<<16 | uint32(tag)}, nil))
			want, ok := p.Classes.Of(p.Scope[0], r)
			if got, _ := terms.Own.Of(p.Scope[0], r); !ok || got != want {
				t.Fatalf("%s is in class %d (%v), and for its producer in %d", r, want, ok, got)
			}
		}
	})
}

func FuzzOpenTerms(f *testing.F) {
	for _, asn := range []uint32{1, 3} {
		f.Add([]byte(Must(sealed(tiers...).Terms(asn)).Signed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if terms, err := OpenTerms(sign.Trusted{}, data); err == nil && bytes.ContainsRune([]byte(terms.Summary().String()), 0x1b) {
			t.Fatal("the terms can put an escape on the terminal")
		}
	})
}

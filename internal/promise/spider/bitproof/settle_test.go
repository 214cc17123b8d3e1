package bitproof

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const policy = `elector = 1
producers = [2]
[[class]]
name = "private"
on_path = [9]
[[class]]
name = "any"
otherwise = true
split_by_length = 3
[[promise]]
to = [3]
prefer = ["any > null > private"]
watch = ["192.0.2.0/24"]
[[promise]]
to = [4]
prefer = ["any > private > null"]
`

// The tuned search must agree with trying everything against the plain rule.
func TestSettleFindsAChoiceIfThereIsOne(t *testing.T) {
	sealed, prefix := Must(parse("policy", []byte(policy), sign.Generate(1))).Promises.(promises), netip.MustParsePrefix("192.0.2.0/24")
	class := func(r route.Route) int { n, _ := sealed.Classes.Of(prefix, r); return n }
	keeps := func(choices []vpref.Choice) bool {
		var ones mtt.Set
		for _, c := range choices {
			if c.Inputs[0] != route.Null {
				ones.Add(class(c.Inputs[0]))
			}
		}
		return !slices.ContainsFunc(choices, func(c vpref.Choice) bool {
			made := sealed.Promises[c.Neighbour]
			if made == nil || c.Inputs[0] == route.Null && c.Exports[0] == route.Null && !made.Watches(prefix) {
				return false
			}
			forbidden := made.Forbidden(class(c.Exports[0]), class(c.Inputs[0]))
			return forbidden.Has(classes.Null) || !forbidden.And(ones).Empty()
		})
	}
	outcomes := map[error]int{}
	Property(t, func(t *rapid.T) {
		some := func(asn uint32) []route.Route {
			return rapid.SliceOfN(rapid.SampledFrom([]route.Route{route.Null, route.Via(asn), route.Via(asn, 5), route.Via(asn, 5, 6), route.Via(asn, 9)}), 1, 3).Draw(t, "routes")
		}
		var tuned, plain, before []vpref.Choice
		for _, asn := range []uint32{2, 3, 4} {
			in, out := some(asn), some(2)
			for _, list := range []*[]vpref.Choice{&tuned, &plain, &before} {
				*list = append(*list, vpref.Choice{Neighbour: asn, Inputs: slices.Clone(in), Exports: slices.Clone(out)})
			}
		}
		err := sealed.Settle(prefix, tuned)
		if outcomes[err]++; !errors.Is(err, vpref.Search(plain, keeps)) || keeps(tuned) != (err == nil) || err != nil && !reflect.DeepEqual(tuned, before) {
			t.Fatalf("%v: %v", err, tuned)
		}
	})
	if outcomes[nil] < 10 || outcomes[vpref.ErrBroken] < 10 {
		t.Errorf("the cases were one-sided: %v", outcomes)
	}
}

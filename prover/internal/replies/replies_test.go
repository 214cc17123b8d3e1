package replies

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestQueueAgreesWithSorting(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		var q Queue
		var want []time.Duration
		for _, n := range rapid.SliceOfN(rapid.IntRange(-50, 99), 200, 200).Draw(t, "ops") {
			if due := time.Duration(n); n >= 0 || len(want) == 0 {
				q.Push(Pending{Due: due})
				want = append(want, due)
				slices.Sort(want)
				continue
			}
			if q.Next() != want[0] || q.Pop().Due != want[0] || q.Len() != len(want)-1 {
				t.Fatalf("the earliest of %v did not come first", want)
			}
			want = want[1:]
		}
	})
}

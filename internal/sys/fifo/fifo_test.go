package fifo

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestQueueAgreesWithSlice(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		var q Queue[int]
		var want []int
		for i, op := range rapid.SliceOfN(rapid.IntRange(0, 3), 200, 200).Draw(t, "ops") {
			if op != 2 || len(want) == 0 {
				q.Push(i)
				want = append(want, i)
			} else if got := q.Pop(); got != want[0] {
				t.Fatalf("popped %d, want %d", got, want[0])
			} else {
				want = want[1:]
			}
		}
		for i, v := range want {
			if q.Len() != len(want) || *q.At(i) != v {
				t.Fatalf("item %d of %d is %d, want %v", i, q.Len(), *q.At(i), want)
			}
		}
	})
}

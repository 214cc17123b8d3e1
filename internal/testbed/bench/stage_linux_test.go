package bench

import "testing"

func TestAComparisonIsVoidUnlessItsProbesWereAnswered(t *testing.T) {
	for _, c := range []struct {
		tally
		lossless, saturated bool
	}{
		{tally{sent: 100, valid: 99, voided: 10}, true, true},
		{tally{sent: 100, valid: 98}, false, true},
		{tally{sent: 100, valid: 100, voided: 11}, false, true},
		{tally{sent: 100, valid: 89}, false, false},
		{tally{stamped: 1e6, voided: 100}, false, false},
	} {
		if c.suffices(lossless) != c.lossless || c.suffices(saturated) != c.saturated {
			t.Errorf("%+v: got %v and %v", c, c.suffices(lossless), c.suffices(saturated))
		}
	}
}

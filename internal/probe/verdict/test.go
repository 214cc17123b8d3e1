// Package verdict turns probe outcomes into verdicts: a Detector runs the
// binomial tests of one prover, and a Route compares provers to localize a
// fault. docs/design/verdicts.md gives the reasoning.
//
// Times are offsets on any one monotonic clock. Nothing here is safe for
// concurrent use.
package verdict

import (
	"math"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/probe/stats"
)

const (
	// maxWindow is the longest run of probes that is tested.
	maxWindow = 8192
	// windowCount is how many window lengths are tested at once.
	windowCount = 32
	// otherTests counts those of darkness, the bets of a detector and of an account, and an account's estimate.
	otherTests = 2*darkDepth + 2*len(bets) + 1

	year = 365.25 * 24 * float64(time.Hour/time.Second)
)

// ExpectedRate is the response rate of a path at its tolerated limits. A reply
// needs six fragments and itself to survive, in order and in time.
func ExpectedRate(loss, reordering, lateness float64) float64 {
	return (1 - lateness) * math.Pow(1-loss, protocol.Fragments+1) * math.Pow(1-reordering, protocol.Fragments)
}

// ExpectedWholeRate is ExpectedRate for whole tags: one packet and its reply must survive, in time.
func ExpectedWholeRate(loss, lateness float64) float64 {
	return (1 - lateness) * (1 - loss) * (1 - loss)
}

// Alpha spreads a yearly budget of false alarms over every probe of that year.
func Alpha(alarmsPerYear, probesPerSecond float64) float64 {
	return min(alarmsPerYear/(year*probesPerSecond), 0.01)
}

type window struct {
	probes    int
	threshold int // the most valid replies that reject
}

// A Test is a set of UMP tests, and the limits of the sequential ones, that together
// reject a healthy path with probability at most alpha a probe. It is immutable.
type Test struct {
	rate    float64
	windows []window // shortest first
	// wrongLengths in maxWindow probes are more than chance explains. When a
	// sixth fragment is lost, the flow's next ID stands in for it once in 65,536
	// times, and the prover honestly reports that other packet's length and digest.
	wrongLengths int
	// recentThreshold is the response rate at which recentProbes probes would reject.
	recentThreshold float64
	// limit is the wealth at which a bet rejects, and darkLimit its logarithm.
	limit, darkLimit  float64
	forDark, forLight float64 // see darkOdds
}

// NewTest returns the test of an expected response rate below 1.
func NewTest(rate, alpha float64) *Test {
	each := alpha / float64(windowCount+1+otherTests)
	t := &Test{rate: rate, wrongLengths: maxWindow - stats.Threshold(maxWindow, 1-(1-rate)/65536, each)}
	t.limit, t.darkLimit = 1/each, -math.Log(each)
	t.forDark, t.forLight = darkOdds(1 - rate*math.Pow(1-worstPacketLoss, protocol.Fragments))
	t.recentThreshold = max(0, float64(stats.Threshold(recentProbes, rate, each))) / recentProbes
	shortest := min(math.Ceil(math.Log(each)/math.Log1p(-rate)), maxWindow)
	for i, last := 0.0, 0; i < windowCount; i++ {
		n := int(math.Round(shortest * math.Pow(maxWindow/shortest, i/(windowCount-1))))
		if n > last {
			t.windows = append(t.windows, window{n, stats.Threshold(n, rate, each)})
			last = n
		}
	}
	return t
}

// Rate is the expected response rate.
func (t *Test) Rate() float64 { return t.rate }

// FalseAlarmBound is the sum of all the tests' levels: at least the chance that
// one more probe on a healthy path makes one of them reject.
func (t *Test) FalseAlarmBound() float64 {
	sum := float64(otherTests)/t.limit + stats.CDF(maxWindow-t.wrongLengths, maxWindow, 1-(1-t.rate)/65536)
	for _, w := range t.windows {
		sum += stats.CDF(w.threshold, w.probes, t.rate)
	}
	return sum
}

// warmUp is how many probes it takes before no rejection means something.
func (t *Test) warmUp() int { return min(2*t.windows[0].probes, maxWindow) }

package verdict

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/routeproof/routeproof/internal/probe/ledger"
)

const (
	// darkShare is how often a probe on a flow that has gone dark is expected to tell against it.
	darkShare = 0.95
	// darkLeak is taken off the scores with each probe, so that strays do not add up for ever.
	darkLeak = 1.0 / 300
	// stirringScore is more than a healthy path usually gives.
	stirringScore = 5
	darkSlotBits  = 8
	// darkDepth is the most misses in a row that are told apart.
	darkDepth = 2
	darkTick  = 100 * time.Millisecond
)

// A darkSlot is a flow or a host whose last probes went missing.
type darkSlot struct {
	mark  uint16 // a fingerprint, above two bits for the misses in a row
	since uint16 // when the first of them was sent, in ticks
}

// darkness finds flows and hosts that go unanswered while others get through, however small their share.
//
// A probe is suspect if its flow or its host has gone unanswered for the hold time. It tells against
// the path if it goes missing too, and the next probe that is not suspect gets through. Loss that
// spares no flow cannot make that likelier than a suspect that is answered, however heavy it is.
type darkness struct {
	misses *[2][1 << darkSlotBits]darkSlot // for flows, and for hosts
	// One miss is ground enough for suspicion on a clean path, and it takes two on a lossy one.
	tests [2][darkDepth]darkTest
}

// A darkTest is a CUSUM.
type darkTest struct {
	score   float64
	pending bool // a suspect went missing, and waits for a probe to compare with
	rejects bool
	told    streak // the probes that told against the path
}

func (k *darkness) add(p Probe, number uint64, test *Test, hold time.Duration) {
	valid := p.Outcome == ledger.Valid
	if k.misses == nil {
		if valid {
			return
		}
		k.misses = new([2][1 << darkSlotBits]darkSlot)
	}
	host := p.Host.As16()
	for kind, key := range [...]uint64{p.Flow, binary.BigEndian.Uint64(host[:])*0xff51afd7ed558ccd ^ binary.BigEndian.Uint64(host[8:])} {
		hash := (key ^ key>>32) * 0x9e3779b97f4a7c15
		slot, mark, now := &k.misses[kind][hash>>(64-darkSlotBits)], uint16(hash>>32)&^3, uint16(p.Sent/darkTick)
		inARow, since := uint16(0), now
		if slot.mark&^3 == mark && slot.mark != 0 {
			inARow, since, *slot = slot.mark&3, slot.since, darkSlot{}
		}
		if !valid {
			*slot = darkSlot{mark | min(inARow+1, darkDepth), since}
		}
		for depth := range k.tests[kind] {
			k.tests[kind][depth].add(p, number, int(inARow) > depth && time.Duration(now-since)*darkTick >= hold, test)
		}
	}
}

func (t *darkTest) add(p Probe, number uint64, suspect bool, test *Test) {
	valid := p.Outcome == ledger.Valid
	switch t.score -= darkLeak; {
	case valid && suspect:
		t.score += test.forLight
	case valid && t.pending:
		t.score += test.forDark
		t.told.add(p, number, 0, 0)
	}
	t.pending = suspect && !valid
	if t.score >= test.darkLimit {
		t.score, t.rejects = test.darkLimit, true
	}
	if t.score <= 0 || t.rejects && (t.score < test.darkLimit-recoveryOdds || t.told.ceased(number, recoveryOdds)) {
		*t = darkTest{pending: t.pending}
	}
}

// worst returns the test that has the most against the path.
func (k *darkness) worst() *darkTest {
	worst := &k.tests[0][0]
	for kind := range k.tests {
		for depth := range k.tests[kind] {
			if t := &k.tests[kind][depth]; t.rejects && !worst.rejects || t.rejects == worst.rejects && t.score > worst.score {
				worst = t
			}
		}
	}
	return worst
}

// darkOdds returns the log-likelihood ratios of a suspect that tells against the path, and of one that
// is answered, where loss that spares no flow takes up to a share of the probes.
func darkOdds(loss float64) (forDark, forLight float64) {
	chance := loss / (1 + loss)
	return math.Log(darkShare / chance), math.Log((1 - darkShare) / (1 - chance))
}

package report

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/recorder/checker"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
)

// Limits say when something calls for an alert.
type Limits struct {
	Alert               *alert.Config
	AckTimeout, MaxSkew time.Duration
	// Sampling says that promises are verified without being asked.
	Sampling bool
}

// alarms gathers the conditions of one moment.
type alarms struct {
	Limits
	now time.Time
	all []alert.Condition
	// fates says, for each promise, whether a breach of it can be called over.
	fates map[string]alert.Fate
}

func (s *alarms) add(a status.Alert, detail string, hold time.Duration, subjects ...string) {
	if a.Severity == "" {
		a.Severity = "warning"
	}
	s.all = append(s.all, alert.Condition{
		Key: fmt.Sprint(a.Kind, " ", a.Neighbour, " ", detail), Hold: hold, Subjects: subjects, Alert: a,
		Silenced: a.Prefixes <= len(a.Examples) && s.Alert.Silenced(s.now, a.Examples, []uint32{a.Neighbour}) || s.Alert.Silenced(s.now, nil, []uint32{a.Neighbour}),
	})
}

// Conditions returns the arguments of alert.Manager.Update.
func (state State) Conditions(l Limits) ([]alert.Condition, func(subject string) alert.Fate) {
	s := &alarms{Limits: l, now: state.Time, fates: map[string]alert.Fate{}}
	for _, f := range state.Recorder.Feeds {
		if !f.Up {
			s.add(status.Alert{
				Kind: status.FeedDown, Summary: fmt.Sprintf("the recorder's feed %s is down", f.Name), Reason: f.Problem,
				Advice: "The sessions that it shows are left out of commitments until it is back.",
			}, f.Name, s.Alert.FeedHold.Duration)
		}
	}
	if state.Damage != nil {
		s.add(status.Alert{
			Kind: status.LogDamaged, Severity: "critical", Summary: "the recorder's log is not as it was written", Reason: state.Damage.Error(),
			Advice: "Run \"routeproof spider log\" to see what can still be proven, and find out who or what changed it. A restart clears this alert.",
		}, "", 0)
	}
	for _, n := range state.Neighbours {
		s.link(n.Status)
		s.routes(n.Status)
		for _, p := range n.Promises {
			s.promise(n.Status, p)
		}
	}
	return s.all, func(subject string) alert.Fate {
		if fate, promised := s.fates[subject]; promised {
			return fate
		}
		return alert.Gone
	}
}

func (s *alarms) link(n peering.Status) {
	hold := s.Alert.FeedHold.Duration
	if !n.Connected {
		s.add(status.Alert{
			Kind: status.RecorderDown, Neighbour: n.ASN, Summary: fmt.Sprintf("there is no link with the recorder of AS%d", n.ASN), Reason: n.Silence,
			Advice: "Each recorder must be able to reach the other's address. Until then, no promise between the two is checked.",
		}, "", hold)
	}
	if n.Unacked > 0 && s.now.Sub(n.WaitingSince) > s.AckTimeout {
		s.add(status.Alert{
			Kind: status.MissingAck, Neighbour: n.ASN, Summary: fmt.Sprintf("AS%d does not acknowledge our routes", n.ASN),
			Reason: fmt.Sprintf("%s unacknowledged, the first since %s", plural.Count(n.Unacked, "batch is", "batches are"), status.Stamp(n.WaitingSince)),
			Advice: "Ask its operator. Until it acknowledges a route, it cannot be held to it.",
		}, "", 0)
	}
	if skew := n.Skew; skew.Abs() > s.MaxSkew {
		s.add(status.Alert{
			Kind: status.ClockSkew, Neighbour: n.ASN, Summary: fmt.Sprintf("our clock and that of AS%d differ", n.ASN),
			Reason: fmt.Sprintf("its clock is %v %s ours", skew.Abs().Round(100*time.Millisecond), map[bool]string{true: "ahead of", false: "behind"}[skew > 0]),
			Advice: "Check NTP on both recorders.",
		}, "", hold)
	}
}

func (s *alarms) routes(n peering.Status) {
	if m := n.Mismatches; m.Count > 0 && n.Comparable {
		s.add(status.Alert{
			Kind: status.RouteMismatch, Neighbour: n.ASN, Prefix: m.First, Prefixes: m.Count, Examples: []netip.Prefix{m.First},
			Summary: fmt.Sprintf("AS%d has signed other routes than BGP delivered", n.ASN),
			Reason:  fmt.Sprintf("for %s it signed %s, and the router has %s", m.First, m.Signed, m.Delivered),
			Advice:  "Ask it to give its recorder's session the same export policy as yours. Check that shows is right for your own feed.",
		}, "", 0)
	}
	if n.TakesPart && n.Connected && n.Doubt != "" {
		s.add(status.Alert{
			Kind: status.NotProving, Neighbour: n.ASN, Summary: fmt.Sprintf("our commitments leave out AS%d", n.ASN), Reason: n.Doubt,
			Advice: "It cannot verify our promises until that is mended.",
		}, "", s.Alert.BlindAfter.Duration)
	}
}

func (s *alarms) promise(n peering.Status, p checker.Promise) {
	subject, verdict := fmt.Sprint("AS", n.ASN, " ", p.Kind), p.Promise
	// After a restart nothing is known, and an open alert must wait for a verification.
	if s.fates[subject] = alert.Undecided; verdict.State == status.Kept || verdict.State == status.Broken {
		s.fates[subject] = alert.Healthy
	}
	for kind, b := range map[status.AlertKind]checker.Breaches{status.PromiseBroken: p.Proven, status.RouteUnbacked: p.Unbacked} {
		if b.Count == 0 {
			continue
		}
		notice := status.Alert{Kind: kind, Severity: "critical", Neighbour: n.ASN, Reason: b.Text, Evidence: b.Evidence,
			Summary: fmt.Sprintf("AS%d has broken its promise", n.ASN),
			Advice:  "Send it the evidence. Anybody with the public keys can check that, with \"routeproof spider evidence verify\".",
		}
		if kind == status.RouteUnbacked {
			notice.Summary = fmt.Sprintf("AS%d offers a route without its producer's backing", n.ASN)
			notice.Advice = "Ask it and the producer. The lack of a signature is not proof for a third party."
		}
		if b.Prefix.IsValid() {
			notice.Prefix, notice.Prefixes, notice.Examples = b.Prefix, b.Count, b.Examples
			notice.Summary += " for " + status.PrefixList(b.Prefix, b.Count)
		}
		s.add(notice, p.Kind, 0, subject)
	}
	if verdict.State == status.Kept && len(p.Unconfirmed) > 0 {
		verdict.State, verdict.Reason = status.Unchecked, fmt.Sprintf("AS%d says that %s did not re-announce, so a swallowed withdrawal would go unseen", n.ASN, status.ASList(p.Unconfirmed, ", "))
	}
	if verdict.State == status.Unchecked && n.Connected && s.Sampling {
		s.add(status.Alert{
			Kind: status.PromiseUnchecked, Neighbour: n.ASN, Summary: fmt.Sprintf("the promise of AS%d cannot be checked", n.ASN), Reason: verdict.Reason,
			Advice: "A breach would go unseen. This is not one: the reason says what is lacking.",
		}, p.Kind, s.Alert.BlindAfter.Duration+p.Delay)
	}
}

package recorder

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/route"
)

const maxExamples = 16

// alarms gathers the conditions of one moment.
type alarms struct {
	cfg *Config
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
		Silenced: a.Prefixes <= len(a.Examples) && s.cfg.Alert.Silenced(s.now, a.Examples, []uint32{a.Neighbour}) || s.cfg.Alert.Silenced(s.now, nil, []uint32{a.Neighbour}),
	})
}

func (r *recorder) raiseAlerts(now time.Time) {
	s := &alarms{cfg: r.config(), now: now, fates: map[string]alert.Fate{}}
	r.mu.Lock()
	for _, f := range r.feedStatus() {
		if !f.Up {
			s.add(status.Alert{
				Kind: status.FeedDown, Summary: fmt.Sprintf("the recorder's feed %s is down", f.Name), Reason: f.Problem,
				Advice: "The sessions that it shows are left out of commitments until it is back.",
			}, f.Name, s.cfg.Alert.FeedHold.Duration)
		}
	}
	if r.damage != nil {
		s.add(status.Alert{
			Kind: status.LogDamaged, Severity: "critical", Summary: "the recorder's log is not as it was written", Reason: r.damage.Error(),
			Advice: "Run \"routeproof spider log\" to see what can still be proven, and find out who or what changed it. A restart clears this alert.",
		}, "", 0)
	}
	for _, p := range r.peers {
		r.linkAlarms(s, p)
		r.routeAlarms(s, p)
		for _, a := range p.audits {
			r.promiseAlarms(s, p, a)
		}
	}
	r.mu.Unlock()
	r.alerts.Update(now, s.all, func(subject string) alert.Fate {
		if fate, promised := s.fates[subject]; promised {
			return fate
		}
		return alert.Gone
	})
}

func (r *recorder) linkAlarms(s *alarms, p *peer) {
	hold := s.cfg.Alert.FeedHold.Duration
	if !p.connected() {
		s.add(status.Alert{
			Kind: status.RecorderDown, Neighbour: p.ASN, Summary: fmt.Sprintf("there is no link with the recorder of AS%d", p.ASN), Reason: p.silence(s.now, r.window(p)),
			Advice: "Each recorder must be able to reach the other's address. Until then, no promise between the two is checked.",
		}, "", hold)
	}
	if waiting := p.account.Out.Recent; len(waiting) > 0 && s.now.Sub(waiting[0].Time) > s.cfg.AckTimeout.Duration {
		s.add(status.Alert{
			Kind: status.MissingAck, Neighbour: p.ASN, Summary: fmt.Sprintf("AS%d does not acknowledge our routes", p.ASN),
			Reason: fmt.Sprintf("%s unacknowledged, the first since %s", plural.Count(len(waiting), "batch is", "batches are"), status.Stamp(waiting[0].Time)),
			Advice: "Ask its operator. Until it acknowledges a route, it cannot be held to it.",
		}, "", 0)
	}
	if skew := p.skew(); skew.Abs() > s.cfg.MaxSkew.Duration {
		s.add(status.Alert{
			Kind: status.ClockSkew, Neighbour: p.ASN, Summary: fmt.Sprintf("our clock and that of AS%d differ", p.ASN),
			Reason: fmt.Sprintf("its clock is %v %s ours", skew.Abs().Round(100*time.Millisecond), map[bool]string{true: "ahead of", false: "behind"}[skew > 0]),
			Advice: "Check NTP on both recorders.",
		}, "", hold)
	}
}

func (r *recorder) routeAlarms(s *alarms, p *peer) {
	if n, first := r.lasting(p, s.now); n > 0 && p.comparable {
		delivered := route.Null
		for imported := range r.mirror.Imports(p.ASN, first) {
			delivered = imported
		}
		s.add(status.Alert{
			Kind: status.RouteMismatch, Neighbour: p.ASN, Prefix: first, Prefixes: n, Examples: []netip.Prefix{first},
			Summary: fmt.Sprintf("AS%d has signed other routes than BGP delivered", p.ASN),
			Reason:  fmt.Sprintf("for %s it signed %s, and the router has %s", first, p.account.In.Get(first).Route, delivered),
			Advice:  "Ask it to give its recorder's session the same export policy as yours. Check that shows is right for your own feed.",
		}, "", 0)
	}
	elector := slices.ContainsFunc(r.pledges, func(h held) bool { return slices.Contains(h.Producers, p.ASN) })
	if elector && p.connected() && p.doubt != "" {
		s.add(status.Alert{
			Kind: status.NotProving, Neighbour: p.ASN, Summary: fmt.Sprintf("our commitments leave out AS%d", p.ASN), Reason: p.doubt,
			Advice: "It cannot verify our promises until that is mended.",
		}, "", s.cfg.Alert.BlindAfter.Duration)
	}
}

func (r *recorder) promiseAlarms(s *alarms, p *peer, a *audit) {
	subject, verdict := fmt.Sprint("AS", p.ASN, " ", a.kind), r.verdict(p, a, s.now)
	// After a restart nothing is known, and an open alert must wait for a verification.
	if s.fates[subject] = alert.Undecided; verdict.State == status.Kept || verdict.State == status.Broken {
		s.fates[subject] = alert.Healthy
	}
	for kind, proven := range map[status.AlertKind]bool{status.PromiseBroken: true, status.RouteUnbacked: false} {
		matches := func(b breach) bool { return (b.kind != unbacked) == proven }
		prefix, b, n := a.worst(matches)
		if n == 0 {
			continue
		}
		notice := status.Alert{Kind: kind, Severity: "critical", Neighbour: p.ASN, Reason: b.text, Evidence: b.evidence,
			Summary: fmt.Sprintf("AS%d has broken its promise", p.ASN),
			Advice:  "Send it the evidence. Anybody with the public keys can check that, with \"routeproof spider evidence verify\".",
		}
		if !proven {
			notice.Summary = fmt.Sprintf("AS%d offers a route without its producer's backing", p.ASN)
			notice.Advice = "Ask it and the producer. The lack of a signature is not proof for a third party."
		}
		if prefix.IsValid() {
			notice.Prefix, notice.Prefixes, notice.Examples = prefix, n, []netip.Prefix{prefix}
			notice.Summary += " for " + status.PrefixList(prefix, n)
			if n <= maxExamples {
				notice.Examples = slices.DeleteFunc(slices.SortedFunc(maps.Keys(a.breaches), route.Compare), func(p netip.Prefix) bool { return !p.IsValid() || !matches(a.breaches[p]) })
			}
		}
		s.add(notice, a.kind, 0, subject)
	}
	if verdict.State == status.Kept && len(a.unconfirmed) > 0 {
		verdict = unchecked(p, "AS%d says that %s did not re-announce, so a swallowed withdrawal would go unseen", p.ASN, status.ASList(a.unconfirmed, ", "))
	}
	if verdict.State == status.Unchecked && p.connected() && s.cfg.Verify.Every.Duration > 0 {
		s.add(status.Alert{
			Kind: status.PromiseUnchecked, Neighbour: p.ASN, Summary: fmt.Sprintf("the promise of AS%d cannot be checked", p.ASN), Reason: verdict.Reason,
			Advice: "A breach would go unseen. This is not one: the reason says what is lacking.",
		}, a.kind, s.cfg.Alert.BlindAfter.Duration+2*a.interval()+a.terms.Window)
	}
}

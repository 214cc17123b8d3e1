package operator

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/multihomed"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// patience is for results on which no time is promised.
const patience = 2 * time.Minute

// The names of the manual, spelt as a script would spell them.
const (
	routeFault, packetLoss          = "route_fault", "packet_loss"
	proverSilent, proverUnreachable = "prover_silent", "prover_unreachable"
)

// A lab is a network whose verifier is watched. Whenever it looks at the status, it fails
// the test if anybody is blamed without the culprit, or if a page has no cause.
type lab struct {
	*multihomed.Network
	// culprit is the network that misbehaves now, if one does.
	culprit uint32
	// due are the other kinds of alert for which there is a cause now.
	due []status.AlertKind

	// within is how soon a detour must alert. A scenario shares two CPUs with many others, so it allows for stalls.
	within time.Duration
	// wrong reports a wrong verdict.
	wrong func(format string, args ...any)

	began   time.Time
	last    status.Status
	noticed map[string]bool
	// falseAlarms counts the alerts and verdicts that blamed without the culprit.
	falseAlarms int
}

// newLab returns once the verifier runs.
func newLab(t *testing.T, plan multihomed.Plan) *lab {
	l := &lab{Network: multihomed.New(t, plan), within: 2 * FaultWithin, wrong: t.Fatalf, began: time.Now(), noticed: map[string]bool{}}
	t.Cleanup(func() {
		if t.Failed() {
			log := strings.Split(l.Edge.Log(config.Verifier), "\n")
			t.Logf("the last status:\n%s\nvoided: %v\nthe verifier's log:\n%s", describe(l.last), l.last.Voided, strings.Join(log[max(0, len(log)-30):], "\n"))
		}
	})
	return l
}

func (l *lab) logf(format string, args ...any) {
	l.T.Helper()
	l.T.Logf("%s %4.0fs %s", time.Now().Format(time.TimeOnly), time.Since(l.began).Seconds(), fmt.Sprintf(format, args...))
}

func (l *lab) look() (s status.Status) {
	Eventually(l.T, "the verifier's status", func() bool {
		var err error
		s, err = l.Status() // it times out if the machine stalls
		return err == nil
	})
	l.judge(s)
	return s
}

func (l *lab) judge(s status.Status) {
	l.last = s
	for _, r := range s.Routes {
		if blames(r) && !slices.Contains(r.Suspects, l.culprit) && l.isNew(r.ID, r.Since) {
			l.falseAlarms++
			l.wrong("false blame: %v via %v is faulty, with the suspects %v: %s", r.Prefix, r.ASPath, r.Suspects, r.Reason)
		}
	}
	for _, a := range s.AlertHistory {
		if a.Status != status.Firing || !l.isNew(a.ID, a.StartsAt) {
			continue
		}
		l.logf("%s %s %v: %s", a.Severity, a.Kind, a.Suspects, a.Summary)
		switch a.Kind {
		case routeFault:
			if !slices.Contains(a.Suspects, l.culprit) {
				l.falseAlarms++
				l.wrong("false blame: %s\n%s", a.Title(), a.Text())
			}
		case packetLoss, proverSilent, proverUnreachable:
			if l.culprit == 0 && !slices.Contains(l.due, a.Kind) {
				l.wrong("%s without its cause: %s\n%s", a.Kind, a.Title(), a.Text())
			}
		}
	}
}

func (l *lab) isNew(id string, since time.Time) bool {
	key := fmt.Sprint(id, since.UnixNano())
	defer func() { l.noticed[key] = true }()
	return !l.noticed[key]
}

// blames reports a verdict that raises a route_fault, or would if that alert were not open already.
func blames(r status.Route) bool {
	return r.State == status.Faulty && len(r.Suspects) > 0 && r.Fault != packetLoss
}

// watch lets time pass.
func (l *lab) watch(length time.Duration) {
	// A fault stands for at least the hold time, so none passes between two looks.
	for end := time.Now().Add(length); time.Now().Before(end); time.Sleep(min(2*time.Second, time.Until(end))) {
		l.look()
	}
}

func (l *lab) until(limit, every time.Duration, want result) bool {
	for deadline := time.Now().Add(limit); !want.holds(l.look()); time.Sleep(every) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (l *lab) await(want result) {
	l.T.Helper()
	if !l.until(patience, time.Second, want) {
		l.T.Fatalf("gave up waiting for %s", want.name)
	}
	l.logf("%s", want.name)
}

// confirm wants a result now, in what the command prints.
func (l *lab) confirm(want result) {
	l.T.Helper()
	var s status.Status
	Check(l.T, json.Unmarshal([]byte(l.Edge.Sh("routeproof status --json")), &s))
	if l.judge(s); !want.holds(s) {
		l.wrong("the status does not show %s:\n%s", want.name, describe(s))
	}
}

// settle wants a result that still stands when a fault from what has just happened would have shown.
func (l *lab) settle(want result) {
	l.T.Helper()
	l.watch(FaultWithin)
	l.await(want)
	l.confirm(want)
}

// routes returns those that the traffic's prefix falls under.
func routes(s status.Status) []status.Route {
	return slices.DeleteFunc(slices.Clone(s.Routes), func(r status.Route) bool {
		return !r.Prefix.Contains(netip.MustParseAddr(multihomed.BusyHost)) && r.Prefix.String() != multihomed.Prefix6
	})
}

func describe(s status.Status) (text string) {
	for _, r := range routes(s) {
		text += fmt.Sprintf("%v via %v: %s %s %v: %s\n", r.Prefix, r.ASPath, r.State, r.Fault, r.Suspects, r.Reason)
		for _, p := range r.Provers {
			text += fmt.Sprintf("  AS%d from AS%d: %s, %d sent, %d valid, %d invalid, %d voided\n", p.ASN, p.Predecessor, p.State, p.Sent, p.Valid, p.Invalid, p.Voided)
		}
	}
	return text
}

// A detour is a network that sends the prefix through the stray network, to a node that BGP does not say.
type detour struct {
	name string
	// first is the provider whose traffic it takes.
	first uint32
	nodes func(*lab) (culprit, to *multihomed.Node)
}

var (
	// These reach every prover, and one of them from the wrong neighbour.
	intoTransit = detour{"into the transit from another neighbour", multihomed.UpstreamAS, func(l *lab) (_, _ *multihomed.Node) { return l.Upstream, l.Transit }}
	intoSite    = detour{"into the site from another neighbour", multihomed.UpstreamAS, func(l *lab) (_, _ *multihomed.Node) { return l.Transit, l.Border1 }}
	ontoBackup  = detour{"from the primary path onto the backup path", multihomed.UpstreamAS, func(l *lab) (_, _ *multihomed.Node) { return l.Transit, l.Backup }}
	offBackup   = detour{"from the backup into the site from another neighbour", multihomed.BackupAS, func(l *lab) (_, _ *multihomed.Node) { return l.Backup, l.Border2 }}
	// These bypass a prover.
	aroundTransit = detour{"around the transit", multihomed.UpstreamAS, func(l *lab) (_, _ *multihomed.Node) { return l.Upstream, l.Border1 }}
	aroundBorder1 = detour{"around the first border router", multihomed.UpstreamAS, func(l *lab) (_, _ *multihomed.Node) { return l.Transit, l.Server }}
	aroundBorder2 = detour{"around the second border router", multihomed.BackupAS, func(l *lab) (_, _ *multihomed.Node) { return l.Backup, l.Server }}
	// This one is for the time when the stray network is on the advertised path.
	strayAround = detour{"by the stray network around the border", multihomed.UpstreamAS, func(l *lab) (_, _ *multihomed.Node) { return l.Stray, l.Server }}
)

// divert overrides BGP with the kernel's routes. The traffic still arrives.
func (l *lab) divert(d detour, prefix string) (undo func()) {
	culprit, to := d.nodes(l)
	steer := func(from, to *multihomed.Node) func() {
		gateway := to.Toward(from)
		if l.IPv6 {
			gateway = to.Toward6(from)
		}
		return ip(from, "route", prefix+" metric 2 via "+gateway)
	}
	if culprit == l.Stray {
		return steer(l.Stray, to)
	}
	return undoAll(steer(l.Stray, to), steer(culprit, l.Stray))
}

// catch plants a detour, and wants the alert in time. After repair, the route has recovered.
func (l *lab) catch(d detour) (took time.Duration, repair func()) {
	l.T.Helper()
	culprit, _ := d.nodes(l)
	l.culprit = culprit.ASN
	undo, planted := l.divert(d, l.Watched()), time.Now()
	l.logf("a detour %s", d.name)
	// The time counts only near its limit, and close looks are costly.
	caught := accused(d.first, l.culprit)
	if !l.until(10*time.Second, time.Second, caught) && !l.until(patience, 100*time.Millisecond, caught) {
		l.T.Fatalf("gave up waiting for %s", caught.name)
	}
	if took = time.Since(planted); took > l.within {
		l.wrong("the detour %s was reported only after %.1f s", d.name, took.Seconds())
	}
	l.logf("caught in %.1f s: a detour %s", took.Seconds(), d.name)
	return took, func() { l.acquit(undo) }
}

// acquit ends a fault, and waits until nobody is blamed for it.
func (l *lab) acquit(undo func()) {
	l.T.Helper()
	undo()
	l.await(result{"a recovery", func(s status.Status) bool {
		return !slices.ContainsFunc(s.Routes, func(r status.Route) bool { return r.State.Alerting() })
	}})
	l.culprit = 0
}

package verdict

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/probe/stats"
)

const (
	// worstPacketLoss is the share of packets beyond which loss is no ordinary congestion. Near
	// that line either word is fair, so worstLevel asks for little more than the estimate.
	worstPacketLoss = 0.15
	worstLevel      = 0.1
	// Whole flows go missing if those that get through lose at most sparedShare of what all do, at sparedLevel.
	sparedShare = 0.7
	sparedLevel = 1e-5
	// A host, port or size is named once it has missed leastNamed probes in a row, if at
	// most mostNamed have, and they account for namedShare of the loss.
	leastNamed = 8
	mostNamed  = 8
	namedShare = 0.75
	// lateSamples are looked at by themselves too.
	lateSamples = 256
)

// A shape says whether an episode's loss looks like a full link, which takes a few
// packets of each flow, or like traffic that goes elsewhere.
type shape struct {
	// grave is set if all traffic, whole flows or much of the packets have lately gone missing.
	grave      bool
	graveSince time.Duration // a sending time
	graveAt    time.Duration // on the detector's clock
	// recurring is set if all traffic goes missing, but only at times.
	recurring bool
	// spread is set if flows that get through have been seen to lose packets.
	spread bool
	// confined names the hosts, ports or sizes that the loss is confined to.
	confined string
	// onlyHost is set if there is no other to compare with.
	onlyHost netip.Addr
	checked  uint64 // the detector's count
}

// reshape looks at the samples again, if enough have come since the last time, or all of a sudden go missing.
// packets is how many each probe rides on, and sampling the share of flows that the prover follows.
func (d *Detector) reshape(now time.Duration, packets int, sampling float64) {
	e := d.episode
	sh := &e.shape
	if fresh := d.count - sh.checked; fresh == 0 || fresh <= uint64(d.samples.Len()/64) && (sh.grave || d.history.last(d.test.windows[0].probes).valid > 0) {
		return
	}
	sh.checked = d.count
	all := d.samples.while(func(s *sample) bool { return s.sent >= e.onset })
	alive := gettingThrough(all, flowOf)
	sh.spread = stats.CDF(alive.valid, alive.probes, d.test.rate) <= clearLevel

	// A new fault must show through the long congestion before it.
	least, silence := sampling*math.Pow(1-worstPacketLoss, float64(packets)), d.samples.silence()
	if !d.isOutage(silence) {
		silence = nil
	}
	for _, ss := range []series{all, silence, all[max(0, len(all)-lateSamples):]} {
		t := ss.tally()
		outages, length, rest := d.outages(ss)
		recurring := outages > 1 && t.valid >= d.test.windows[0].probes && length >= d.hold && 2*(len(ss)-len(rest)) > t.probes-t.valid && rest.tally().rate() > mildestFault*d.test.rate
		// Short outages are forgiven here too, unless the loss around them is heavy enough to make such runs by chance.
		heavy := d.isOutage(rest) && rest.tally().rate() < least+(d.test.rate-least)/3
		if length < d.hold && !e.intermittent && !heavy {
			ss, t = rest, rest.tally()
		}
		whole := d.dark.worst().rejects || e.slow && d.trend.share() > 1-least && ss.byteRate() < least
		// A full link cuts the runs of some flows and spares flows without any, so there only a dark flow tells.
		if len(ss) == 0 || !recurring && !whole && stats.CDF(t.valid, t.probes, least) > worstLevel && (d.inRuns || !takesWholeFlows(ss)) {
			continue
		}
		if !sh.grave {
			e.confirmedAt = now
			sh.graveSince = ss[0].sent
		}
		sh.grave, sh.graveAt, sh.recurring, sh.confined = true, d.clock, recurring, confinement(ss)
		if sh.onlyHost = hostOf(ss[0]); sh.onlyHost.IsUnspecified() || slices.ContainsFunc(ss, func(s *sample) bool { return s.host != ss[0].host }) {
			sh.onlyHost = netip.Addr{}
		}
		return
	}
	sh.grave = sh.grave && d.clock-sh.graveAt <= 2*calmHolds*d.hold
}

// brewing reports invalid replies or an outage that have not yet lasted long enough to be a fault.
func (d *Detector) brewing() bool {
	e := d.episode
	return e != nil && (e.invalid.count > 0 && !e.invalid.proven || !e.shape.grave && d.history.last(d.test.windows[0].probes).valid == 0)
}

// isOutage reports whether so many misses in a row are enough for a test to reject.
func (d *Detector) isOutage(misses series) bool { return len(misses) >= d.test.windows[0].probes }

// outages counts those among some samples, and their probing time. It also returns the other samples.
func (d *Detector) outages(ss series) (n int, length time.Duration, rest series) {
	for len(ss) > 0 {
		end := slices.IndexFunc(ss, (*sample).valid)
		if end < 0 {
			end = len(ss)
		}
		if run := ss[:end]; d.isOutage(run) {
			n, length, ss = n+1, length+run.length(run[end-1].clock), ss[end:]
		} else {
			end = min(end+1, len(ss))
			rest, ss = append(rest, ss[:end]...), ss[end:]
		}
	}
	return n, length, rest
}

// gettingThrough counts the probes that a later one of the same group shows to have
// been on a group that got through. Under loss that spares no group, they are a fair sample.
func gettingThrough[K comparable](ss series, group func(*sample) K) (t tally) {
	answered := map[K]bool{}
	for _, s := range slices.Backward(ss) {
		if key := group(s); answered[key] {
			t.add(s.valid())
		} else if s.valid() {
			answered[key] = true
		}
	}
	return t
}

func flowOf(s *sample) uint32     { return s.flow }
func hostOf(s *sample) netip.Addr { return netip.AddrFrom16(s.host).Unmap() }
func serviceOf(s *sample) Service { return s.service }

// takesWholeFlows reports whether the flows, hosts or ports that get through lose clearly less than all do.
func takesWholeFlows(ss series) bool {
	missing := 1 - ss.tally().rate()
	return slices.ContainsFunc([]tally{
		gettingThrough(ss, flowOf), gettingThrough(ss, hostOf), gettingThrough(ss, serviceOf),
	}, func(t tally) bool { return stats.CDF(t.probes-t.valid, t.probes, sparedShare*missing) <= sparedLevel })
}

// confinement names what the loss is confined to, if anything, as in "the host 198.51.100.7".
func confinement(ss series) string {
	t, longest := ss.tally(), uint16(0)
	if t.valid < leastNamed {
		return ""
	}
	for _, s := range ss {
		if s.valid() {
			longest = max(longest, s.length)
		}
	}
	name := func(kind string, names []string) string {
		if len(names) > 1 {
			kind += "s"
		}
		return "the " + kind + " " + strings.Join(names, ", ")
	}
	if hosts := unanswered(ss, hostOf, netip.Addr.String); hosts != nil {
		return name("host", hosts)
	}
	if ports := unanswered(ss, serviceOf, Service.String); ports != nil {
		return name("port", ports)
	}
	if unanswered(ss, func(s *sample) bool { return s.length > longest }, func(bool) string { return "" }) != nil {
		return fmt.Sprintf("packets longer than %d bytes", longest)
	}
	return ""
}

// unanswered names the groups that no longer get through, worst first, if they are few and explain the loss.
func unanswered[K comparable](ss series, group func(*sample) K, name func(K) string) (names []string) {
	misses := map[K]int{}
	for _, s := range ss {
		if misses[group(s)]++; s.valid() {
			delete(misses, group(s))
		}
	}
	maps.DeleteFunc(misses, func(_ K, n int) bool { return n < leastNamed })
	explained, t := 0, ss.tally()
	for _, key := range slices.SortedFunc(maps.Keys(misses), func(a, b K) int { return cmp.Or(misses[b]-misses[a], strings.Compare(name(a), name(b))) }) {
		explained, names = explained+misses[key], append(names, name(key))
	}
	// The other groups may lose what a healthy path does.
	if len(names) > mostNamed || !slices.ContainsFunc(ss, func(s *sample) bool { return s.valid() && misses[group(s)] == 0 }) || float64(explained) < namedShare*float64(t.probes-t.valid-t.valid/9) {
		return nil
	}
	return names
}

func (s Service) String() string {
	return fmt.Sprintf("%d/%s", s.Port, cmp.Or(map[uint8]string{6: "tcp", 17: "udp"}[s.Protocol], fmt.Sprint("protocol-", s.Protocol)))
}

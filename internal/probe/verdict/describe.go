package verdict

import (
	"fmt"
	"math"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/ledger"
	"github.com/routeproof/routeproof/internal/probe/stats"
)

// describe puts a finding in words for whoever is paged.
func (f *finding) describe(v *status.Route) {
	v.State, v.Fault, v.Suspects = status.Faulty, f.fault, append(v.Suspects, f.suspects...)
	asn := f.hop.ASN
	v.Prover = asn
	answered := fmt.Sprintf("answered %d of the last %d probes", f.evidence.valid, f.evidence.probes)
	if f.failing.inRuns {
		answered = fmt.Sprintf("answers the first packets of bursts, but saw only %d of the last %d packets that were drawn from whole bursts", f.evidence.valid, f.evidence.probes)
	}
	invalid := fmt.Sprintf("%d invalid replies", f.invalid.count)
	if f.invalid.count == 1 {
		invalid = "1 invalid reply"
	}
	if len(f.suspects) > 0 && f.share == nil {
		f.share = f.affected()
	}
	v.Affected = f.share
	switch f.fault {
	case status.Loss:
		f.describeLoss(v, answered)
	case status.LosesPackets:
		v.Reason = fmt.Sprintf("about %.0f%% of packets are lost between AS%d and AS%d: AS%d %s", 100*v.Affected.Estimate, f.suspects[0], asn, asn, answered)
		if t := &f.failing.trend; t.rejects && t.share() > 1.5*(1-f.evidence.rate()) {
			v.Reason += fmt.Sprintf(", and the others stand for %.0f%% of the bytes", 100*t.share())
		}
		v.Advice = "Flows get through and each loses some packets, as on a full or faulty link. Ask " + status.ASList(f.others(), " and ") + " about congestion. Reordering within a flow, also by our own queue, and replies that are lost on their way back look the same."
		if !f.shape.spread {
			v.Advice = "Too few probes have shared a flow to tell a full link from whole flows that go missing. If more show the latter, a route_fault follows."
		}
	case status.WrongPredecessor:
		from := "another network than"
		if v.ArrivesFrom = f.invalid.neighbor; v.ArrivesFrom != 0 {
			from = fmt.Sprintf("AS%d, and not from", v.ArrivesFrom)
		}
		v.Reason = fmt.Sprintf("wrong predecessor at AS%d: traffic arrives there from %s AS%d (%s)", asn, from, f.hop.Predecessor, invalid)
		v.Advice = fmt.Sprintf("A network that was not advertised carries this traffic. Check that the path is current, then ask AS%d where it arrives. ", asn) + filtered
	case status.WrongRoute:
		end := "source"
		if f.invalid.said&ledger.WrongSource == 0 {
			end = "destination"
		}
		v.Reason = fmt.Sprintf("AS%d saw our tags on packets with another %s (%s)", asn, end, invalid)
		v.Advice = "If a router beyond this one does source NAT, set nat_address. Otherwise a network moves our tags onto other traffic, to hide where ours goes."
	case status.WrongLength:
		v.Reason = fmt.Sprintf("AS%d saw our tags on packets of another length (%s)", asn, invalid)
		v.Advice = "A network sends cut-down copies along the advertised path. If a known middlebox changes lengths, set bind_length = false."
	case status.WrongPacket:
		v.Reason = fmt.Sprintf("AS%d saw our tags on other packets than those that we put them on (%s)", asn, invalid)
		v.Advice = "A network moves our tags, to hide where their packets go. If a known middlebox changes destination ports or payloads, set bind_length = false."
	case status.Doomed:
		v.Reason = fmt.Sprintf("packets reach AS%d damaged, or with too little TTL for the way ahead (%s)", asn, invalid)
		v.Advice = "They are then dropped further on, through no fault of that network. Ask " + status.ASList(f.others(), " and ") + " what lowers the TTL or alters the headers."
	case status.SilentProver:
		v.Reason = fmt.Sprintf("the prover in AS%d is silent: it %s%s", asn, answered, f.alibi())
		v.Advice = fmt.Sprintf("Tell AS%d that its prover is down or that its replies do not get through. No network is suspected.", asn)
	case status.UnreachableProver:
		v.Reason = fmt.Sprintf("the prover in AS%d and its portal vanished together, unannounced: it %s", asn, answered)
		if f.hop.word.Stopped {
			v.Reason = fmt.Sprintf("the prover in AS%d fell silent while its portal was stopped: it %s", asn, answered)
		}
		v.Advice = fmt.Sprintf("Either that site is dead, or the path to it is blocked. Check whether the destination can be reached, and ask AS%d. No network is suspected.", asn)
	case status.NeverHeard:
		v.State = status.Unheard
		v.Reason = fmt.Sprintf("the prover in AS%d is silent and has never answered%s", asn, f.alibi())
		v.Advice = "Set-up or filtering is the likeliest cause. Check that replies reach the return address (firewall, rp_filter, BCP 38), and that the prover watches the interface where our traffic arrives."
	}
	if f.intermittent && f.rank() == 3 {
		if v.Reason = "intermittent: short faults add up to more than is forgiven; lately, " + v.Reason; f.fault == status.Loss {
			v.Fault = status.Intermittent
		}
	}
}

const filtered = "If your upstream uses a more specific route that it does not send you, or that you filter, the feed cannot know that path: accept the route, or add a static one."

func (f *finding) describeLoss(v *status.Route, answered string) {
	asn := f.hop.ASN
	ground := fmt.Sprintf("where a healthy path gives at least %.0f%%", 100*f.rate)
	if f.evidence.rate() > mildestFault*f.rate {
		ground = "and some traffic goes unanswered while the rest gets through"
	}
	v.Reason = fmt.Sprintf("traffic is lost or diverted between AS%d and AS%d: AS%d %s, %s", f.suspects[0], asn, asn, answered, ground)
	v.Advice = "Check first that this router lets replies in (firewall, rp_filter). If it does, ask " + status.ASList(f.others(), " and ") + " how this prefix is forwarded. "
	if f.witness != nil {
		v.Reason += fmt.Sprintf(", while AS%d answers", f.witness.ASN)
		v.Advice = fmt.Sprintf("If the destination is still reachable, traffic takes a path that was not advertised. Ask AS%d how it forwards this prefix, or prefer another route. ", f.suspects[len(f.suspects)-2])
	}
	if v.Advice += filtered; f.bypassed {
		v.Advice = fmt.Sprintf("Traffic reaches a later AS, and the prover in AS%d is running. Either traffic goes around it, or only its replies are lost. ", asn) + v.Advice
	}
	if w := f.witness; w != nil && w.replies.protocol() == 1 {
		v.Advice += fmt.Sprintf(" The prover in AS%d speaks protocol 1, so a network before it could be lowering the TTL unseen.", w.ASN)
	}
	if w := f.hop.word; w.Expected && w.Answered < f.hop.silence.seen {
		v.Advice = fmt.Sprintf("The portal of AS%d does not answer, so ask first whether its prover runs. ", asn) + v.Advice
	}
	if v.Confined = f.shape.confined; v.Confined != "" {
		v.Reason += "; the missing probes are for " + v.Confined
	} else if f.shape.onlyHost.IsValid() {
		v.Reason += "; all probes were for the host " + f.shape.onlyHost.String()
	}
	if strings.HasPrefix(v.Confined, "the host") || f.shape.onlyHost.IsValid() {
		v.Advice += " If a host is black-holed on purpose, list it in exempt."
	}
}

// others are the suspects without our own AS.
func (f *finding) others() []uint32 {
	if f.witness == nil {
		return f.suspects[1:]
	}
	return f.suspects
}

func (f *finding) alibi() string {
	switch {
	case f.witness != nil:
		return fmt.Sprintf(", but AS%d beyond it answers normally, so traffic gets through", f.witness.ASN)
	case f.hop.word.Offline:
		return ", and its own portal said that it was stopping or down"
	}
	return ""
}

// affected estimates the share of probes that the fault takes, or for packet loss that of
// packets. The interval allows for any ordinary loss from none to the tolerated.
func (f *finding) affected() *status.Share {
	tolerated := f.hop.main.test.rate
	sampling := f.rate / tolerated
	packets := 1.0
	if f.failing.inRuns {
		tolerated, sampling = f.rate, 1
	} else if f.fault == status.LosesPackets {
		packets = float64(f.hop.Packets)
	}
	share := func(rate float64) float64 { return 1 - math.Pow(min(rate/sampling, 1), 1/packets) }
	valid, probes := f.evidence.valid, f.evidence.probes
	return &status.Share{
		Estimate: share(f.evidence.rate()),
		Low:      share(stats.UpperBound(valid, probes, 0.025) / tolerated),
		High:     share(stats.LowerBound(valid, probes, 0.025)),
	}
}

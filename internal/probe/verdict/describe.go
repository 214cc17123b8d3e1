package verdict

import (
	"fmt"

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
	invalid := fmt.Sprintf("%d invalid replies", f.invalids)
	if f.invalids == 1 {
		invalid = "1 invalid reply"
	}
	switch f.fault {
	case status.Loss:
		v.Reason = fmt.Sprintf("traffic is diverted or dropped between AS%d and AS%d: AS%d %s, where a healthy path gives at least %.0f%%",
			f.suspects[0], asn, asn, answered, 100*f.rate)
		if f.witness != nil {
			v.Reason += fmt.Sprintf(", while AS%d answers normally", f.witness.ASN)
		}
		v.Advice = fmt.Sprintf("If the destination is still reachable, traffic takes a path that was not advertised. Ask AS%d how it forwards this prefix, or prefer another route.", f.suspects[len(f.suspects)-2])
		if f.witness == nil {
			v.Advice = "Check first that this router forwards the traffic and lets replies in (firewall, rp_filter). If it does, ask " + status.ASList(f.suspects[1:], " and ") + " how this prefix is forwarded."
		}
		if f.bypassed {
			v.Advice = fmt.Sprintf("Traffic reaches a later AS, and the prover in AS%d is running. Either traffic goes around it, or only its replies are lost. ", asn) + v.Advice
		}
	case status.WrongPredecessor:
		v.Reason = fmt.Sprintf("wrong predecessor at AS%d: traffic arrives there from another network than AS%d (%s)", asn, f.hop.Predecessor, invalid)
		v.Advice = fmt.Sprintf("A network that was not advertised carries this traffic. Check that the path is current, then ask AS%d where it arrives.", asn)
	case status.WrongRoute:
		end := "source"
		if f.invalid&ledger.WrongSource == 0 {
			end = "destination"
		}
		v.Reason = fmt.Sprintf("AS%d saw our tags on packets with another %s (%s)", asn, end, invalid)
		v.Advice = "If this router does source NAT, set nat_address. Otherwise a network moves our tags onto other traffic, to hide where ours goes."
	case status.WrongLength:
		v.Reason = fmt.Sprintf("AS%d saw our tags on packets of another length (%s)", asn, invalid)
		v.Advice = "A network sends cut-down copies along the advertised path. If a known middlebox changes lengths, set bind_length = false."
	case status.SilentProver:
		v.Reason = fmt.Sprintf("the prover in AS%d is silent: it %s%s", asn, answered, f.alibi())
		v.Advice = fmt.Sprintf("Tell AS%d that its prover is down or that its replies do not get through. No network is suspected.", asn)
	case status.NeverHeard:
		v.State = status.Unheard
		v.Reason = fmt.Sprintf("the prover in AS%d is silent and has never answered%s", asn, f.alibi())
		v.Advice = "Set-up or filtering is the likeliest cause. Check that replies reach the return address (firewall, rp_filter, BCP 38), and that the prover watches the interface where our traffic arrives."
	}
	if len(f.suspects) > 0 {
		v.Affected = f.affected()
	}
}

func (f *finding) alibi() string {
	switch {
	case f.witness != nil:
		return fmt.Sprintf(", but AS%d beyond it answers normally, so traffic gets through", f.witness.ASN)
	case f.hop.Offline:
		return ", and its own portal says that it is not running"
	}
	return ""
}

// affected estimates the share of probes that the fault takes. The interval
// allows for any ordinary loss from none to the tolerated.
func (f *finding) affected() *status.Share {
	tolerated := f.hop.main.test.rate
	sampling := f.rate / tolerated
	share := func(rate float64) float64 { return max(0, min(1-rate/sampling, 1)) }
	valid, probes := f.evidence.valid, f.evidence.probes
	return &status.Share{
		Estimate: share(f.evidence.rate()),
		Low:      share(stats.UpperBound(valid, probes, 0.025) / tolerated),
		High:     share(stats.LowerBound(valid, probes, 0.025)),
	}
}

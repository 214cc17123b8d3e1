package recorder

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// signStep is how many prefixes are looked at for one neighbour while the lock is held.
const signStep = 8 * message.MaxMessages

func refreshPeriod(t time.Time) int64 { return t.UnixMilli() / routelog.Refresh.Milliseconds() }

// export signs what has changed in a neighbour's routes, and reports whether more can be
// signed at once. While the exports are not known, the signed ones stand. It needs the lock.
func (r *recorder) export(p *peer, now time.Time) (more bool, err error) {
	if p.blind != "" || p.out == nil {
		p.unsigned, p.resign, p.refresh = nil, true, p.refresh || p.refreshing
		return false, nil
	}
	if p.resign || p.refresh {
		if len(p.unsigned) == 0 {
			p.queued = now
		}
		all := slices.AppendSeq(make([]netip.Prefix, 0, p.exports.last+p.account.Out.Len()), r.mirror.Exported(p.ASN))
		all = slices.AppendSeq(all, p.account.Out.Prefixes)
		slices.SortFunc(all, route.Compare)
		p.unsigned, p.refreshing, p.resign, p.refresh = slices.Compact(all), p.refresh || p.refreshing, false, false
	}
	room := func() bool { return len(p.account.Out.Recent) < routelog.MaxUnacked }
	if !room() {
		return false, nil
	}
	n := min(len(p.unsigned), signStep)
	messages := r.differences(p, p.unsigned[:n])
	for p.unsigned = p.unsigned[n:]; len(messages) > 0 && room(); messages = messages[n:] {
		n = message.Fit(messages)
		if err := r.signBatch(p, p.account.Out.Seq+1, messages[:n]); err != nil {
			return false, err
		}
	}
	for _, m := range messages {
		p.unsigned = append(p.unsigned, m.Prefix)
	}
	if len(p.unsigned) == 0 {
		p.unsigned, p.refreshing = nil, false
	}
	return len(p.unsigned) > 0 && room(), nil
}

// differences returns messages in an order that lets a batch send each route once.
func (r *recorder) differences(p *peer, prefixes []netip.Prefix) (messages []message.Message) {
	slices.SortFunc(prefixes, route.Compare)
	readsTags := r.readsTags()
	for _, prefix := range slices.Compact(prefixes) {
		m, signed := message.Message{Prefix: prefix, Route: r.mirror.Export(p.ASN, prefix)}, p.account.Out.Get(prefix)
		if m.Route == route.Null {
			m.Kind = message.Withdraw
		} else if readsTags {
			m.Received = r.received(p.ASN, prefix, m.Route.Strip(r.own))
		}
		if m.Route != signed.Route || m.Received != signed.Source.Tags() || p.refreshing && m.Route != route.Null {
			messages = append(messages, m)
		}
	}
	slices.SortStableFunc(messages, func(a, b message.Message) int {
		return cmp.Or(cmp.Compare(a.Route, b.Route), cmp.Compare(a.Received, b.Received))
	})
	return messages
}

// received returns the communities that an export had when it arrived, as far as a
// consumer's promises read them.
func (r *recorder) received(consumer uint32, prefix netip.Prefix, export route.Route) route.Tags {
	input := r.inputBehind(prefix, export)
	var communities []uint32
	var large []route.Large
	for _, h := range r.pledges {
		if _, takesPart := slices.BinarySearch(h.Producers, consumer); takesPart && input.Tags() != "" {
			tags := h.Received(consumer, input).Tags()
			communities, large = slices.AppendSeq(communities, tags.Communities()), slices.AppendSeq(large, tags.Large())
		}
	}
	return route.NewTags(communities, large)
}

// inputBehind believes BGP before the import policy, then the producer's signature, and
// last BGP after the policy.
func (r *recorder) inputBehind(prefix netip.Prefix, export route.Route) (input route.Route) {
	for imported, unfiltered := range r.mirror.Imports(export.Neighbour(), prefix) {
		if samePath(imported, export) {
			if input = imported; unfiltered {
				return input
			}
		}
	}
	if producer := r.peers[export.Neighbour()]; producer != nil && (producer.doubt == "" || input == route.Null) {
		if signed := producer.account.In.Get(prefix).Route; samePath(signed, export) && len(signed) < route.MaxSize/2-8 {
			return signed
		}
	}
	return input
}

// samePath allows for a router that removes private AS numbers.
func samePath(a, b route.Route) bool {
	public := func(r route.Route) (asns []uint32) {
		for step := range r.Path().Steps() {
			if (step.ASN < 64512 || step.ASN > 65534) && step.ASN < 4200000000 {
				asns = append(asns, step.ASN)
			}
		}
		return asns
	}
	if a == route.Null || b == route.Null || a.Path() == b.Path() {
		return (a == route.Null) == (b == route.Null)
	}
	return a.Neighbour() == b.Neighbour() && (route.SamePath(a, b) || a.Length() != b.Length() && slices.Equal(public(a), public(b)))
}

// signBatch logs a batch, which the pump sends once it is on disk.
func (r *recorder) signBatch(p *peer, seq uint64, messages []message.Message) error {
	at := r.journal.Now(time.Now())
	b, err := message.Seal(r.key, message.Header{To: p.ASN, Point: p.point, Seq: seq, Time: at}, messages)
	if err != nil {
		return err
	}
	record := r.journal.Append(routelog.Sent, p.ASN, b.Marshal())
	r.book.ApplyBatch(record, b)
	r.send(p.out, link.Batch, record.Body)
	r.totals.batchesSent++
	return nil
}

package peering

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
)

const (
	// signStep is how many prefixes are looked at for one neighbour while the lock is held.
	signStep = 8 * message.MaxMessages
	// maxQueued bounds the prefixes that wait. Past it, all are looked at.
	maxQueued = 1 << 21
)

// An exporter keeps the routes that a sender has signed equal to the router's exports.
type exporter struct {
	// unsigned holds prefixes whose export may have changed, the oldest since queued.
	unsigned []netip.Prefix
	queued   time.Time
	// resign has every export compared with what was signed, and refresh has it signed again.
	resign, refresh, refreshing bool
}

func (e *exporter) changed(now time.Time, prefix netip.Prefix) {
	if e.resign {
		return
	}
	if len(e.unsigned) == 0 {
		e.queued = now
	}
	if e.unsigned = append(e.unsigned, prefix); len(e.unsigned) > maxQueued {
		e.unsigned, e.resign = nil, true
	}
}

// pause lets the signed routes stand, while the exports are not known or cannot be sent.
func (e *exporter) pause() { e.unsigned, e.resign, e.refresh = nil, true, e.refresh || e.refreshing }

// step signs some of what has changed, and reports whether more can be signed at once.
// exported yields the router's prefixes, and due returns the message for one.
func (e *exporter) step(now time.Time, out *sender, exported iter.Seq[netip.Prefix], due func(netip.Prefix) message.Message) (more bool, err error) {
	if e.resign || e.refresh {
		if len(e.unsigned) == 0 {
			e.queued = now
		}
		all := slices.AppendSeq(slices.AppendSeq(make([]netip.Prefix, 0, 2*out.signed.Len()), exported), out.signed.Prefixes)
		slices.SortFunc(all, route.Compare)
		e.unsigned, e.refreshing, e.resign, e.refresh = slices.Compact(all), e.refresh || e.refreshing, false, false
	}
	if !out.hasRoom() {
		return false, nil
	}
	n := min(len(e.unsigned), signStep)
	messages := e.differences(e.unsigned[:n], out.signed, due)
	for e.unsigned = e.unsigned[n:]; len(messages) > 0 && out.hasRoom(); messages = messages[n:] {
		n = message.Fit(messages)
		if err := out.sign(out.signed.Seq+1, messages[:n]); err != nil {
			return false, err
		}
	}
	for _, m := range messages {
		e.unsigned = append(e.unsigned, m.Prefix)
	}
	if len(e.unsigned) == 0 {
		e.unsigned, e.refreshing = nil, false
	}
	return len(e.unsigned) > 0 && out.hasRoom(), nil
}

// differences returns messages in an order that lets a batch send each route once.
func (e *exporter) differences(prefixes []netip.Prefix, signed *routelog.Stream, due func(netip.Prefix) message.Message) (messages []message.Message) {
	slices.SortFunc(prefixes, route.Compare)
	for _, prefix := range slices.Compact(prefixes) {
		if m, was := due(prefix), signed.Get(prefix); m.Route != was.Route || m.Received != was.Source.Tags() || e.refreshing && m.Route != route.Null {
			messages = append(messages, m)
		}
	}
	slices.SortStableFunc(messages, func(a, b message.Message) int {
		return cmp.Or(cmp.Compare(a.Route, b.Route), cmp.Compare(a.Received, b.Received))
	})
	return messages
}

package checker

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// checkBacking is the consumer's part of an extended verification. A route that stood
// for the whole window, and that its producer does not re-announce, was withdrawn or
// never offered.
func (v *verification) checkBacking(ctx context.Context) error {
	keys, changed := v.Network.Keys(), v.in.Others(v.from)
	due, unconfirmed := map[netip.Prefix]route.Route{}, map[uint32]bool{}
	for prefix, h := range v.in.Within(v.Within) {
		switch producer := h.Source.Neighbour(); {
		case !v.terms.TakesPart(producer) || changed[prefix] != nil || !v.terms.Promised(prefix):
		case keys[producer] == nil:
			unconfirmed[producer] = true
		default:
			due[prefix] = h.Source
		}
	}
	defer func() {
		v.Unconfirmed = slices.AppendSeq(v.Unconfirmed, maps.Keys(unconfirmed))
		slices.Sort(v.Unconfirmed)
	}()
	if len(due) == 0 {
		return nil
	}
	memo := &sign.Memo{Keys: keys}
	end, err := request.Reannouncements(ctx, v.Network, v.Key.ASN, v.elector.Peer, link.Reannounce, v.Subject, func(b *message.Batch) {
		for _, m := range b.Messages {
			if source, ok := due[m.Prefix]; ok && v.backed(memo, m, source) {
				delete(due, m.Prefix)
				v.Reannounced++
			}
		}
	})
	excuses := wire.NewReader(end)
	excused := wire.List(excuses, 1<<16, (*wire.Reader).Uint32)
	if err == nil {
		err = excuses.End()
	}
	if err != nil {
		return fmt.Errorf("AS%d gave no re-announcements: %w", v.Neighbour, err)
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(due), route.Compare) {
		// At a named point, the route may have reached the elector at another.
		if producer := due[prefix].Neighbour(); slices.Contains(excused, producer) || v.elector.Point != "" {
			unconfirmed[producer] = true
		} else {
			v.note(vpref.Finding{Kind: unbacked, Prefix: prefix, Text: fmt.Sprintf(
				"At %s, AS%d was offering the route %s to %s, but it cannot show that AS%d still offered it: a withdrawal was not passed on, or the route never existed.",
				status.Stamp(v.Time), v.Neighbour, due[prefix], prefix, producer)})
		}
	}
	return nil
}

// backed reports whether a message quotes the producer's re-announcement of a route.
func (v *verification) backed(keys sign.Opener, m message.Message, source route.Route) bool {
	q, err := m.Origin.Open(keys)
	return err == nil && q.Kind == message.Reannounce && q.Time.Equal(v.Time) &&
		q.From == source.Neighbour() && q.To == v.Neighbour && q.Point == v.elector.Point && q.Prefix == m.Prefix &&
		route.SamePublicPath(q.Route, source) && (!v.terms.ReadsTags || q.Shown&message.ShowTags != 0 && v.terms.SameTags(source, q.Route))
}

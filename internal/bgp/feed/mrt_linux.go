package feed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/routing"
)

// A dump is an MRT file that is read again whenever it changes.
type dump struct {
	*Feed
	read    os.FileInfo // as of the last reading; nil while its routes are forgotten
	problem error       // of that reading
}

func (d *dump) check(ctx context.Context) error {
	info, err := os.Stat(string(d.Path))
	if err != nil {
		err = fmt.Errorf("%w; check path", err)
	} else if limit := d.StaleAfter.Duration; limit > 0 && time.Since(info.ModTime()) > limit {
		err = fmt.Errorf("%s is stale: it was last written more than %v ago; dump the table again, or raise stale_after", d.Path, limit)
	}
	switch {
	case err != nil && d.read != nil:
		d.read = nil
		d.forget(ctx, d.ID)
		return err
	case err != nil:
		return err
	case d.read == nil || !os.SameFile(info, d.read) || info.Size() != d.read.Size() || !info.ModTime().Equal(d.read.ModTime()):
		d.read, d.problem = info, d.load(ctx)
	}
	return d.problem
}

// load replaces the routes. Those that stay the same are not disturbed, and a
// file that is damaged or half written removes none.
func (d *dump) load(ctx context.Context) error {
	file, err := os.Open(string(d.Path))
	if err != nil {
		return err
	}
	defer file.Close()
	r, err := rib.NewReader(file)
	d.send(ctx, routing.Batch{Feed: d.ID, Begin: true})
	for err == nil && ctx.Err() == nil {
		if err = r.Next(); len(r.Events) < batchSize && err == nil {
			continue
		}
		if d.Peer.IsValid() {
			// The dump is another machine's, so its next hops mean nothing here.
			r.Events = slices.DeleteFunc(r.Events, func(e rib.Event) bool { return e.Peer.Address != d.Peer.Addr })
			for i := range r.Events {
				r.Events[i].NextHop, r.Events[i].OnLink = netip.Addr{}, netip.Addr{}
			}
		}
		d.pass(ctx, d.ID, &r.Decoder)
	}
	if !errors.Is(err, io.EOF) {
		return fmt.Errorf("%s: %w; dump the table again", d.Path, errors.Join(err, ctx.Err()))
	}
	d.send(ctx, routing.Batch{Feed: d.ID, Sweep: true})
	return nil
}

package setupserver

import (
	"net/http"
	"time"

	"github.com/routeproof/routeproof/internal/portal"
)

// feedPage is the most grants in one answer.
const feedPage = 2000

func (s *server) feed(r *http.Request, a account) (feed portal.Feed, err error) {
	in, err := readBody[portal.FeedRequest](r)
	if err != nil {
		return feed, err
	}
	ctx := r.Context()
	known := in.Epoch == s.store.Epoch
	if !known {
		in.Received, in.Installed = 0, 0
	}
	arrived := time.Now()
	installed, neighbors := s.fleet.heartbeat(a.name, in, arrived)
	if err := s.store.MarkInstalled(ctx, installed, neighbors); err != nil {
		return feed, err
	}

	feed = portal.Feed{Terms: s.cfg.Load().terms, Epoch: s.store.Epoch, SampleKey: s.store.SampleKey}
	issued := s.fleet.nextGrant()
	if feed.Grants, feed.Cursor, err = s.store.After(ctx, in.Received, feedPage, time.Now()); err == nil && len(feed.Grants) == 0 && known {
		select {
		case <-issued:
			feed.Grants, feed.Cursor, err = s.store.After(ctx, in.Received, feedPage, time.Now())
		case <-time.After(portal.FeedWait):
		case <-ctx.Done():
			s.fleet.hangUp(a.name, arrived)
		}
	}
	feed.More = len(feed.Grants) == feedPage
	return feed, err
}

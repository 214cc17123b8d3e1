package setupserver

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	// feedPage is the most grants in one answer.
	feedPage     = 2000
	maxNeighbors = 8192
)

func (s *server) feed(r *http.Request, c caller) (feed portal.Feed, err error) {
	in, err := readBody[portal.FeedRequest](r)
	if err != nil {
		return feed, err
	}
	if len(in.Neighbors) > maxNeighbors {
		return feed, refuse(http.StatusBadRequest, "the prover has %d neighbors; the limit is %d", len(in.Neighbors), maxNeighbors)
	}
	ctx := r.Context()
	known := in.Epoch == s.store.Epoch
	if !known {
		in.Received, in.Installed = 0, 0
	}
	beat, err := s.fleet.heartbeat(ctx, c.Name, in)
	if err != nil {
		return feed, err
	}
	// With a full disk, the provers must still get the grants that there are.
	if err := cmp.Or(s.fleet.save(), s.store.MarkInstalled(ctx, beat.installed, beat.neighbors)); err != nil && ctx.Err() == nil {
		s.noteFault(r, err)
	}

	issued := s.issued.next()
	page, err := s.store.After(ctx, in.Received, feedPage, s.now())
	if err == nil && page.Cursor == in.Received && known {
		select {
		case <-issued:
			page, err = s.store.After(ctx, in.Received, feedPage, s.now())
		case <-time.After(portal.FeedWait):
		case <-ctx.Done():
			if s.fleet.running.Err() == nil { // the prover has gone, and not this replica
				parting, cancel := context.WithTimeout(s.fleet.running, time.Second)
				defer cancel()
				s.fleet.hangUp(parting, c.Name, beat.at)
			}
		}
	}
	if page.Damaged > 0 {
		s.log.Error("grants in the database were damaged, and have been dropped; check the disk, and verifiers will fetch new ones", "count", page.Damaged)
	}
	return portal.Feed{
		Terms: s.cfg.Load().terms, Time: s.now().UTC(), Epoch: s.store.Epoch, SampleKey: s.store.SampleKey, Grants: page.Grants, Cursor: page.Cursor, More: page.More,
		BehindBorder: in.BehindBorder,
	}, err
}

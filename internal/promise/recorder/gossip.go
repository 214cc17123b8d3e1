package recorder

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const gossipTimeout = 15 * time.Second

// bystanders are the connected peers that may be neighbours of an elector too.
func (r *recorder) bystanders(elector *peer) []*peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(r.peers)), func(p *peer) bool { return p == elector || !p.connected() })
}

// gossipAround is VERIFY: each bystander is shown the commitment, and shows its own.
func (v *verification) gossipAround(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, gossipTimeout)
	defer cancel()
	peers := v.bystanders(v.job.peer)
	theirs := make([]sign.Signed, len(peers))
	var asking sync.WaitGroup
	for i, p := range peers {
		asking.Go(func() { theirs[i], _ = v.call(ctx, p, link.Gossip, v.encode()) }) // then it is no witness
	}
	asking.Wait()
	for i, signed := range theirs {
		if _, err := vpref.OpenCommitment(v.keys(), signed); err != nil {
			continue
		} else if signed.Digest() == v.Signed.Digest() {
			v.Witnesses = append(v.Witnesses, peers[i].ASN)
		}
		v.compareWith(signed)
	}
	slices.Sort(v.Witnesses)
}

// compareWith notes INVALIDCOMMIT evidence, as a third party would read it.
func (v *verification) compareWith(other sign.Signed) {
	if theirs, err := vpref.OpenCommitment(v.keys(), other); err == nil {
		if f, conflict := vpref.Compare(&v.Commitment, theirs); conflict {
			v.note(f)
		}
	}
}

// serveGossip answers with our commitment for the same moment, and has our own part of it
// verified: a hidden route shows only in its producer's proof.
func (r *recorder) serveGossip(ctx context.Context, _ *peer, conn *link.Conn, body []byte) error {
	s, err := r.readSubject(body)
	elector := r.peer(s.Elector)
	if err != nil || elector == nil || elector.point != s.Point || s.Time.After(time.Now().Add(time.Minute)) {
		return errors.New("that commitment is not of a neighbour of ours")
	}
	j := job{peer: elector, subject: s}
	mine, err := r.commitmentAt(ctx, elector, s.kind, s.Time)
	if err != nil || !mine.Time.Equal(s.Time) {
		mine.Signed = nil
	} else if mine.Signed.Digest() != s.Signed.Digest() {
		j.Commitment, j.rival = mine, s.Signed
	}
	r.mu.Lock()
	if a := elector.audits[s.kind]; a != nil && (j.rival != nil && len(a.breaches) == 0 || a.prompted(j, time.Now())) {
		r.queue(j)
	}
	r.mu.Unlock()
	return conn.Send(link.Frame{Kind: link.End, Body: mine.Signed})
}

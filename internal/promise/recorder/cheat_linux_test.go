package recorder

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// forge has the elector sign another commitment for a moment, with picks that no window allows.
func (w trio) forge(at time.Time, picks ...routelog.Pick) (*rebuilt, subject) {
	ctx := w.e.t.Context()
	honest := Must(w.e.round(ctx, Must(w.c.commitmentAt(ctx, w.c.peerE(), classKind, at))))
	forged := *honest
	forged.commit.Seed, forged.commit.Picks = mtt.NewSeed(), picks
	forged.Round = Must(forged.held.Commit(ctx, stateOf(forged.held, forged.snapshot, forged.commit), at, forged.commit.Seed))
	forged.commit.Signed = forged.Signed
	return &forged, subject{classKind, *Must(vpref.OpenCommitment(w.c.keys(), forged.commit.Signed)), route.All()}
}

func kindsOf(o Outcome) (found []string) {
	for _, f := range o.Findings {
		found = append(found, f.Kind)
	}
	return found
}

func TestGossipExposesTwoCommitmentsToBoth(t *testing.T) {
	w := newTrio(t, "")
	_, s := w.forge(w.p.awaitState(status.Kept).Committed)
	o := w.c.verify(t.Context(), job{peer: w.c.peerE(), subject: s, gossip: true})
	if o.State != status.Broken || !slices.Equal(kindsOf(o), []string{"equivocation"}) || len(o.Witnesses) > 0 {
		t.Fatalf("%+v", o)
	}
	if _, err := Must(evidence.Load(w.p.awaitAlert(status.PromiseBroken).Evidence.Path)).Verify(sign.RingOf(w.e.key)); err != nil {
		t.Error(err)
	}
}

func TestHiddenRoutesAreChallenged(t *testing.T) {
	w := newTrio(t, "")
	at := w.c.staysInnocent().Committed
	forged, s := w.forge(at, routelog.Pick{Neighbour: asP, Prefix: one}, routelog.Pick{Neighbour: asC, Export: true, Prefix: three, Route: route.Via(asP)})
	check := func(n *node, witness uint32) Outcome {
		v := &verification{recorder: n.recorder, job: job{peer: n.peerE(), subject: s}, found: map[netip.Prefix]mark{}, Outcome: Outcome{Neighbour: asE, Witnesses: []uint32{witness}}}
		v.conclude(t.Context(), v.check(t.Context()))
		return v.Outcome
	}

	// Silence is an alarm, which a witness sees too.
	w.e.rebuilt.put(forged)
	if o := check(w.p, asC); o.State != status.Unchecked || !slices.Equal(kindsOf(o), []string{"input-mismatch", "unanswered"}) {
		t.Errorf("%+v", o)
	}
	if !strings.Contains(w.c.output.String(), "did not answer the challenge of another") {
		t.Error("the witness did not ask")
	}

	for n, mismatch := range map[*node]string{w.p: "input-mismatch", w.c: "export-mismatch"} {
		v := &verification{recorder: n.recorder, job: job{peer: n.peerE(), subject: s}, found: map[netip.Prefix]mark{}, Outcome: Outcome{Neighbour: asE}}
		v.recollection = Must(v.recall(t.Context(), n.peerE(), s))
		verifier := v.verifier(v.note)
		verifier.Link = brazen{v, forged.Round}
		_, err := verifier.Verify(t.Context(), route.All())
		v.conclude(t.Context(), err)
		o := v.Outcome
		if o.State != status.Broken || !slices.Equal(kindsOf(o), []string{"failed-challenge", mismatch}) {
			t.Fatalf("%+v", o)
		}
		if v, err := Must(evidence.Load(o.Findings[0].Evidence.Path)).Verify(sign.RingOf(w.e.key, n.key)); err != nil || v.Neighbour != n.asn {
			t.Errorf("%+v, %v", v, err)
		}
	}
}

func TestStaleEvidenceOfImportAndExportIsRefuted(t *testing.T) {
	w := newTrio(t, "")
	before := time.Now()
	w.p.sends(w.e, route.Null, three)
	w.e.sends(w.c, route.Null, three)
	w.c.staysInnocent()
	at := w.c.awaitState(status.Kept).Committed
	c := Must(w.c.commitmentAt(t.Context(), w.c.peerE(), classKind, at))
	for n, witness := range map[*node]*node{w.p: w.c, w.c: w.p} {
		last := Must(n.past.LastMessages(asE, []netip.Prefix{three}, before))[three]
		grounds := vpref.Grounds{Export: last.Received.Excerpt(message.ShowReceived)}
		if n == w.p {
			grounds = vpref.Grounds{Import: last.Sent.Excerpt(message.ShowTags), Ack: last.Sent.Ack}
		}
		terms := Must(n.recall(t.Context(), n.peerE(), subject{classKind, c, route.All()})).terms
		signed := Must(vpref.NewChallenge(n.key, terms, &c, three, grounds)).Signed
		ch := Must(bitproof.Scheme.OpenChallenge(n.keys(), signed))
		answer := Must(n.call(t.Context(), n.peer(witness.asn), link.Relay, routelog.Tagged{Kind: classKind, Data: signed}.Append(nil)))
		if findings, err := ch.Judge(witness.keys(), answer); err != nil || len(findings) > 0 || ch.Import == nil && ch.Export == nil {
			t.Errorf("AS%d: %+v, %v", n.asn, findings, err)
		}
	}
}

// slowPromises take as long to commit as a test likes.
type slowPromises struct {
	vpref.Promises
	began, stuck chan struct{}
}

func (s slowPromises) Label(ctx context.Context, state vpref.State, seed mtt.Seed, header []byte, o mtt.Options) (vpref.Tree, error) {
	nudge(s.began)
	<-s.stuck
	return s.Promises.Label(ctx, state, seed, header, o)
}

// brazen answers a challenge with its false proof, where the real recorder signs nothing.
type brazen struct {
	vpref.Link
	round *vpref.Round
}

func (b brazen) Answer(_ context.Context, _ uint32, ch *vpref.Challenge) (sign.Signed, error) {
	part, err := b.round.Part(ch.Terms.Neighbour, ch.Prefix, nil)
	return vpref.SignAnswer(b.round.By.Key, ch, part, vpref.Latest{}), err
}

package recorder

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func kindsOf(o Outcome) (found []string) {
	for _, f := range o.Findings {
		found = append(found, f.Kind)
	}
	return found
}

// forge lets a second pass, in which some sites get another commitment than the elector's
// recorder made. That one hides the producer's route to one, and has a made-up export to three.
func (w *world) forge(victims ...*site) (forged *vpref.Round) {
	table := route.TableOf
	state := vpref.State{
		asP: {Inputs: table(map[netip.Prefix]route.Route{two: short, three: short})},
		asC: {
			Inputs:  table(map[netip.Prefix]route.Route{consumers: route.Via(asC)}),
			Exports: table(map[netip.Prefix]route.Route{one: short, two: short, three: route.Via(asP)}),
		},
	}
	e := Must(routelog.ParsePolicies(w.e.config().policies, w.e.key))[0]
	forged = Must(e.Commit(w.t.Context(), state, w.now.Add(time.Second), mtt.NewSeed()))
	w.tamper = func(_, to *site, f *link.Frame) bool {
		if f.Kind == link.Commitment && slices.Contains(victims, to) {
			f.Body = routelog.Tagged{Kind: e.Scheme.Name, Data: forged.Signed}.Append(nil)
		}
		return true
	}
	w.run(time.Second)
	return forged
}

// lie has the elector prove a forged round. If brazen, it also answers challenges with
// that proof, where the real recorder signs nothing.
func (w *world) lie(forged *vpref.Round, brazen bool) {
	w.e.serves = func(ctx context.Context, kind link.Kind, in request.Incoming) error {
		switch {
		case kind == link.Prove:
			return errors.Join(forged.Prove(ctx, in, in.From.ASN, Must(request.ReadSubject(w.e.Keys(), in.Body)).Within, nil), in.End(nil))
		case kind == link.Challenge && brazen:
			ch := Must(request.ReadChallenge(w.e.Keys(), in.Body))
			return in.End(vpref.SignAnswer(w.e.key, ch, Must(forged.Part(ch.Terms.Neighbour, ch.Prefix, nil)), vpref.Latest{}))
		}
		return w.e.serve(ctx, kind, in)
	}
}

func TestGossipExposesTwoCommitmentsToBoth(t *testing.T) {
	w := newWorld(t, newYear)
	w.forge(w.c)
	if o := w.c.verify(false); o.State != status.Broken || !slices.Equal(kindsOf(o), []string{"equivocation"}) || len(o.Witnesses) > 0 {
		t.Fatalf("%+v", o)
	}
	// Each gossip has given the producer a verification to do.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for range 2 {
		w.p.checker.Next(ctx)
	}
	if _, err := Must(evidence.Load(w.p.alarm(status.PromiseBroken).Evidence.Path)).Verify(sign.RingOf(w.e.key)); err != nil {
		t.Error(err)
	}
}

func TestHiddenRoutesAreChallenged(t *testing.T) {
	w := newWorld(t, newYear)
	forged := w.forge(w.p, w.c)
	// Silence is an alarm, which a witness sees too.
	w.lie(forged, false)
	if o := w.p.verify(false); o.State != status.Unchecked || !slices.Equal(kindsOf(o), []string{"input-mismatch", "unanswered"}) {
		t.Errorf("%+v", o)
	}
	if !strings.Contains(w.c.output.String(), "did not answer the challenge of another") {
		t.Error("the witness did not ask")
	}
	w.lie(forged, true)
	for s, mismatch := range map[*site]string{w.p: "input-mismatch", w.c: "export-mismatch"} {
		o := s.verify(false)
		if o.State != status.Broken || !slices.Equal(kindsOf(o), []string{"failed-challenge", mismatch}) {
			t.Fatalf("%+v", o)
		}
		if v, err := Must(evidence.Load(o.Findings[0].Evidence.Path)).Verify(sign.RingOf(w.e.key, s.key)); err != nil || v.Neighbour != s.key.ASN {
			t.Errorf("%+v, %v", v, err)
		}
	}
}

func TestABreachShowsOnceItOutlastsTheWindowAndClearsWhenMended(t *testing.T) {
	w := newWorld(t, newYear)
	w.e.sends(w.c, long.Prepend(asE), three)
	if w.run(peering.MinWindow); w.c.verify(true).State != status.Kept {
		t.Errorf("within the window:\n%s", w.c.verify(true).Text())
	}
	w.run(time.Second)
	if o := w.c.verify(true); !slices.Equal(kindsOf(o), []string{"better-route"}) || w.c.alarm(status.PromiseBroken).Prefix != three {
		t.Errorf("after the window:\n%s", o.Text())
	}
	if broken, other := w.c.promise(three, asE), w.c.promise(one, asE); broken != status.Broken || other != status.Kept {
		t.Errorf("the route is %s, and another %s", broken, other)
	}
	w.e.sends(w.c, short.Prepend(asE), three)
	if w.run(time.Second); w.c.alarm(status.PromiseBroken) == nil {
		t.Error("the alert has cleared without a verification")
	}
	if o := w.c.verify(true); o.State != status.Kept || w.c.alarm(status.PromiseBroken) != nil {
		t.Errorf("once mended:\n%s", o.Text())
	}
}

func TestASwallowedWithdrawalNeedsExtendedVerification(t *testing.T) {
	w := newWorld(t, newYear)
	w.p.sends(w.e, route.Null, three)
	w.run(2 * peering.MinWindow)
	o := w.c.verify(true)
	if !slices.Equal(kindsOf(o), []string{"unbacked"}) || o.State != status.Broken || o.Findings[0].Prefix != three || o.Reannounced != 2 || w.c.alarm(status.RouteUnbacked) == nil {
		t.Errorf("%+v", o)
	}
	w.run(time.Second)
	if plain := w.c.verify(false); plain.State == status.Broken || w.c.promise(three, asE, asP) != status.Broken {
		t.Errorf("the route is %s after %+v", w.c.promise(three, asE, asP), plain)
	}
}

package recorder

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	// shownOfAKind is how many findings of one kind an outcome lists, with their evidence.
	shownOfAKind = 4
	// maxFindings is how many prefixes are remembered as broken or unsettled.
	maxFindings = 1 << 16
)

// A job is one verification to do.
type job struct {
	peer *peer
	subject
	gossip, extended bool
	// asked says that an operator wants it, and so wants evidence of this very commitment.
	asked bool
	// sampled is the audit whose schedule picked it, if any.
	sampled *audit
	// rival is another commitment for the same moment, that a bystander has shown.
	rival sign.Signed
}

// A verification gathers what one job finds.
type verification struct {
	*recorder
	job
	recollection
	Outcome
	shown []vpref.Finding
	// found has the worst kind of finding at each prefix, and overflow says that there were more.
	found    map[netip.Prefix]mark
	overflow bool
	// whole says that every step was done.
	whole bool
}

type mark struct {
	kind   vpref.Kind
	breach bool
}

// verify checks one commitment, and puts the outcome on record.
func (r *recorder) verify(wanted context.Context, j job) Outcome {
	ctx, cancel := context.WithTimeout(wanted, maxVerifying)
	defer cancel()
	v := &verification{recorder: r, job: j, found: map[netip.Prefix]mark{}, Outcome: Outcome{
		Neighbour: j.peer.ASN, Kind: j.kind, Committed: j.Time, Prefixes: j.within.String(),
		Witnesses: []uint32{}, Unconfirmed: []uint32{}, Findings: []Finding{},
	}}
	if j.gossip {
		v.gossipAround(ctx)
	} else if j.rival != nil {
		v.compareWith(j.rival)
	}
	err := v.check(ctx)
	v.conclude(ctx, err)
	if wanted.Err() == nil {
		r.enter(v)
	}
	return v.Outcome
}

func (v *verification) check(ctx context.Context) (err error) {
	if v.recollection, err = v.recall(ctx, v.job.peer, v.subject); err != nil {
		return err
	}
	report, err := v.verifier(v.note).Verify(ctx, v.within)
	if report != nil {
		v.Routes, v.Bytes = report.Prefixes, report.Bytes
	}
	switch {
	case err != nil:
		return err
	case report.Down:
		return fmt.Errorf("AS%d left this session out of it, as it does for a window after BGP, a feed or a recorder has been down", v.Neighbour)
	}
	if v.extended {
		return v.checkBacking(ctx)
	}
	return nil
}

// note takes a finding. Where BGP delivered something else than was signed, the
// neighbour's recorder is wrong, and that is not held against its router.
func (v *verification) note(f vpref.Finding) {
	m := mark{f.Kind, f.Evidence != nil || f.Kind == unbacked}
	if m.breach && f.Kind != bitproof.FailedChallenge && v.disputed(f.Prefix) {
		m = mark{kind: undelivered}
		f = vpref.Finding{Kind: undelivered, Prefix: f.Prefix, Text: fmt.Sprintf("For %s, AS%d signed a route that breaks its promise, but BGP delivered another.", f.Prefix, v.Neighbour)}
	}
	if before, known := v.found[f.Prefix]; !known && len(v.found) >= maxFindings {
		v.overflow = true
	} else if !before.breach {
		v.found[f.Prefix] = m
	}
	if v.Total++; len(slices.DeleteFunc(slices.Clone(v.shown), func(other vpref.Finding) bool { return other.Kind != f.Kind })) < shownOfAKind {
		v.shown = append(v.shown, f)
	}
}

func (v *verification) disputed(prefix netip.Prefix) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	m, known := v.job.peer.mismatches[prefix]
	return known && m.lasts(v.Time, v.terms.Window/2)
}

// narrow asks for the proof of a breach's prefix alone. That evidence is small, and
// shows a third party no other route.
func (v *verification) narrow(ctx context.Context, f vpref.Finding) vpref.Finding {
	if f.Evidence != nil && f.Prefix.IsValid() && f.Kind != bitproof.FailedChallenge {
		_, _ = v.verifier(func(again vpref.Finding) { // the first evidence will do otherwise
			if again.Kind == f.Kind && again.Evidence != nil {
				f = again
			}
		}).ReadProof(ctx, route.Only(f.Prefix))
	}
	return f
}

func (v *verification) conclude(ctx context.Context, failed error) {
	isBreach := func(f vpref.Finding) bool { return f.Evidence != nil || f.Kind == unbacked }
	breaches := slices.DeleteFunc(slices.Clone(v.shown), func(f vpref.Finding) bool { return !isBreach(f) })
	for _, f := range append(breaches, slices.DeleteFunc(v.shown, isBreach)...) {
		v.Findings = append(v.Findings, Finding{Kind: string(f.Kind), Prefix: f.Prefix, Text: f.Text, Breach: isBreach(f), Evidence: v.keep(ctx, f)})
	}
	of := fmt.Sprintf("AS%d's commitment of %s", v.Neighbour, status.Stamp(v.Time))
	switch v.whole = failed == nil; {
	case len(breaches) > 0:
		v.State, v.Reason = status.Broken, breaches[0].Text
	case failed != nil:
		v.State, v.Reason = status.Unchecked, fmt.Sprintf("%s could not be verified: %v", of, failed)
	case len(v.Findings) > 0:
		v.State, v.Reason = status.Unchecked, v.Findings[0].Text
	case v.Routes == 0:
		v.State, v.Reason = status.Unchecked, fmt.Sprintf("%s covers no route of this network's in %s", of, v.within)
	default:
		v.State, v.Reason = status.Kept, fmt.Sprintf("%s was verified for %s", of, plural.Count(v.Routes, "prefix", "prefixes"))
	}
}

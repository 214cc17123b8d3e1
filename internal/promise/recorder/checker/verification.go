package checker

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/plural"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	// shownOfAKind is how many findings of one kind an outcome lists, with their evidence.
	shownOfAKind = 4
	// maxFindings is how many prefixes are remembered as broken or unsettled.
	maxFindings   = 1 << 16
	gossipTimeout = 15 * time.Second
)

// A job is one verification to do.
type job struct {
	elector *neighbour
	request.Subject
	gossip, extended bool
	// asked says that an operator wants it, and so wants evidence of this very commitment.
	asked bool
	// sampled is the audit whose schedule picked it, if any.
	sampled *audit
	// rival is another commitment for the same moment, that a bystander has shown.
	rival *vpref.Commitment
}

// A verification gathers what one job finds.
type verification struct {
	Options
	job
	recollection
	Outcome
	// window is the one that the terms are expected to have.
	window time.Duration
	shown  []vpref.Finding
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

func newVerification(o Options, j job, window time.Duration) *verification {
	return &verification{Options: o, job: j, window: window, found: map[netip.Prefix]mark{}, Outcome: Outcome{
		Neighbour: j.elector.ASN, Kind: j.Kind, Committed: j.Time, Prefixes: j.Within.String(),
		Witnesses: []uint32{}, Unconfirmed: []uint32{}, Findings: []Finding{},
	}}
}

// run does every step. open returns the breach that is on record for a prefix, if any.
func (v *verification) run(ctx context.Context, bystanders []uint32, open func(netip.Prefix) breach) {
	ctx, cancel := context.WithTimeout(ctx, MaxVerifying)
	defer cancel()
	if v.gossip {
		v.gossipAround(ctx, bystanders)
	} else if v.rival != nil {
		v.compareWith(v.rival)
	}
	v.conclude(ctx, v.check(ctx), open)
}

// gossipAround is VERIFY: each bystander is shown the commitment, and shows its own.
func (v *verification) gossipAround(ctx context.Context, bystanders []uint32) {
	ctx, cancel := context.WithTimeout(ctx, gossipTimeout)
	defer cancel()
	answers := make([]sign.Signed, len(bystanders))
	var asking sync.WaitGroup
	for i, asn := range bystanders {
		asking.Go(func() { answers[i], _ = request.Call(ctx, v.Network, asn, link.Gossip, v.Encode()) }) // then it is no witness
	}
	asking.Wait()
	for i, signed := range answers {
		if theirs, err := vpref.OpenCommitment(v.Network.Keys(), signed); err != nil {
			continue
		} else if v.compareWith(theirs); signed.Digest() == v.Signed.Digest() {
			v.Witnesses = append(v.Witnesses, bystanders[i])
		}
	}
}

func (v *verification) compareWith(theirs *vpref.Commitment) {
	if f, conflict := vpref.Compare(v.Commitment, theirs); conflict {
		v.note(f)
	}
}

func (v *verification) check(ctx context.Context) (err error) {
	if v.recollection, err = recall(ctx, v.Log, v.elector.Peer, v.Subject, v.window); err != nil {
		return err
	}
	report, err := v.verifier(v.note).Verify(ctx, v.Within)
	v.Routes, v.Bytes = report.Prefixes, report.Bytes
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

func (v *verification) verifier(each func(vpref.Finding)) vpref.Verifier {
	checker := vpref.Checker{Keys: v.Network.Keys(), Terms: v.terms, Commitment: v.Commitment, View: v.view(), Each: each}
	return vpref.Verifier{Checker: checker, Key: v.Key, Link: remote{v.Network, v.Log, v.Subject}, Witnesses: v.Witnesses}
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
	since, differs := v.elector.Undelivered(prefix)
	return differs && v.Time.Sub(since) > v.terms.Window/2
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

// keep writes a finding's evidence. A breach that goes on keeps its first file.
func (v *verification) keep(ctx context.Context, f vpref.Finding, open breach) *status.Attachment {
	if f.Evidence == nil {
		return nil
	} else if open.kind == f.Kind && open.evidence != nil && !v.asked {
		return open.evidence
	}
	return v.attach(v.narrow(ctx, f).Evidence, v.Neighbour, v.Time, f.Prefix)
}

func (v *verification) conclude(ctx context.Context, failed error, open func(netip.Prefix) breach) {
	isBreach := func(f vpref.Finding) bool { return f.Evidence != nil || f.Kind == unbacked }
	breaches := slices.DeleteFunc(slices.Clone(v.shown), func(f vpref.Finding) bool { return !isBreach(f) })
	for _, f := range append(breaches, slices.DeleteFunc(v.shown, isBreach)...) {
		v.Findings = append(v.Findings, Finding{Kind: string(f.Kind), Prefix: f.Prefix, Text: f.Text, Breach: isBreach(f), Evidence: v.keep(ctx, f, open(f.Prefix))})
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
		v.State, v.Reason = status.Unchecked, fmt.Sprintf("%s covers no route of this network's in %s", of, v.Within)
	default:
		v.State, v.Reason = status.Kept, fmt.Sprintf("%s was verified for %s", of, plural.Count(v.Routes, "prefix", "prefixes"))
	}
}

// A remote is the vpref.Link to the elector of one commitment.
type remote struct {
	network request.Network
	log     Log
	subject request.Subject
}

func (r remote) Proof(ctx context.Context, within route.Range) (io.ReadCloser, error) {
	r.subject.Within = within
	reply, err := r.network.Ask(ctx, r.subject.Elector, link.Frame{Kind: link.Prove, Body: r.subject.Encode()})
	return &request.Reader{Reply: reply}, err
}

func (r remote) Answer(ctx context.Context, asked uint32, ch *vpref.Challenge) (sign.Signed, error) {
	kind := link.Relay
	if asked == r.subject.Elector {
		kind = link.Challenge
	}
	return request.Call(ctx, r.network, asked, kind, request.EncodeChallenge(ch))
}

func (r remote) LastMessages(ctx context.Context, prefixes []netip.Prefix, until time.Time) (last map[netip.Prefix]*message.Last, err error) {
	err = r.log.Read(ctx, func(log routelog.Log) (err error) {
		last, err = log.LastMessages(r.subject.Elector, prefixes, until)
		return err
	})
	return last, err
}

package bench

import (
	"bytes"
	"context"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// The figures of the SPIDeR paper, and the size that a proof must stay under.
const (
	spiderPaperPrefixes = 389_653
	spiderPaperProofMB  = 449.0
	spiderPaperTreeMB   = 137.5
	spiderProofLimitMB  = 150.0
)

// Spider measures commitments and proofs, on the paper's shape and, unless it is to
// be quick, on a million prefixes.
func Spider(ctx context.Context, o Options) ([]Result, error) {
	routes, kind, err := o.spiderRoutes()
	if err != nil {
		return nil, err
	}
	results, err := o.spiderRows(ctx, evenly(routes, spiderPaperPrefixes), kind, pick(o, 3, 1))
	if err != nil || o.Quick {
		return results, err
	}
	if routes, kind, err = o.spiderMillion(routes); err != nil {
		return nil, err
	}
	more, err := o.spiderRows(ctx, routes, kind, 2)
	return append(results, more...), err
}

type spiderSamples struct{ plain, oneCore, twoCores, prove, check, proofMB, treeMB, hashOne, hashTwo samples }

func (o Options) spiderRows(ctx context.Context, table route.Table, kind string, repeats int) ([]Result, error) {
	shape, err := newSpiderShape(table)
	if err != nil {
		return nil, err
	}
	var s spiderSamples
	var proof bytes.Buffer
	for i := range repeats {
		o.say("%d %s prefixes, repeat %d of %d", len(table), kind, i+1, repeats)
		round, err := shape.label(ctx, &s)
		if err != nil {
			return nil, err
		}
		s.hashOne, s.hashTwo = append(s.hashOne, hashAlone(1)), append(s.hashTwo, hashAlone(2))
		if err := shape.proveAndCheck(ctx, round, &proof, pick(o, len(shape.state), 1), &s); err != nil {
			return nil, err
		}
	}
	// The paper's sizes grow with the table.
	scale, of := float64(len(table))/spiderPaperPrefixes, fmt.Sprintf(", %d %s prefixes", len(table), kind)
	paper := "the paper's"
	if scale != 1 {
		paper += ", scaled"
	}
	return []Result{
		compare("labelling, one core"+of, "s", s.oneCore, "a node at a time with crypto/sha256", s.plain).atMost(1 / 2.5),
		compare("labelling, two cores"+of, "s", s.twoCores, "one core", s.oneCore).atMost(1 / 1.8),
		compare("hashing alone, two cores"+of, "ns", s.hashTwo, "one core", s.hashOne),
		compare("mean proof"+of, "MB", s.proofMB, paper, samples{spiderPaperProofMB * scale}).atMost(spiderProofLimitMB / spiderPaperProofMB),
		compare("generating five proofs"+of, "s", s.prove, "labelling, one core", s.oneCore).atMost(3),
		compare("checking one proof"+of, "s", s.check, "labelling, one core", s.oneCore).atMost(1),
		compare("tree memory"+of, "MB", s.treeMB, paper, samples{spiderPaperTreeMB * scale}).atMost(1),
	}, nil
}

// hashAlone returns the nanoseconds for a hash when some cores share the work and
// nothing else. It shows how much a second core can give on this machine.
func hashAlone(cores int) float64 {
	const calls, lanes = 200_000, 64
	var workers sync.WaitGroup
	start := time.Now()
	for range cores {
		workers.Go(func() {
			in, out := make([]mtt.Label, 2*lanes), make([]mtt.Label, lanes)
			for range calls / cores {
				mtt.HashPairs(out, in)
			}
		})
	}
	workers.Wait()
	return float64(time.Since(start).Nanoseconds()) / (calls * lanes)
}

func spiderHeapMB() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc) / 1e6
}

// label commits three ways, which must agree, and returns the last round.
func (shape *spiderShape) label(ctx context.Context, s *spiderSamples) (round *vpref.Round, err error) {
	at, seed, before := time.Now(), mtt.NewSeed(), spiderHeapMB()
	for _, way := range []struct {
		options mtt.Options
		seconds *samples
	}{{mtt.Options{Workers: 1, Portable: true}, &s.plain}, {mtt.Options{Workers: 1}, &s.oneCore}, {mtt.Options{Workers: 2}, &s.twoCores}} {
		elector := *shape.elector
		elector.Options = way.options
		start := time.Now()
		next, err := elector.Commit(ctx, shape.state, at, seed)
		if err != nil {
			return nil, err
		}
		*way.seconds = append(*way.seconds, time.Since(start).Seconds())
		if round != nil && round.Root != next.Root {
			return nil, fmt.Errorf("labelling with %+v gives another root", way.options)
		}
		round = next
	}
	s.treeMB = append(s.treeMB, spiderHeapMB()-before)
	return round, nil
}

// proveAndCheck makes each neighbour's proof in turn and checks some, on one core.
func (shape *spiderShape) proveAndCheck(ctx context.Context, round *vpref.Round, proof *bytes.Buffer, checks int, s *spiderSamples) error {
	var proving, checking time.Duration
	keys, size := sign.RingOf(shape.elector.Key), 0
	// The buffer stands for a socket, so its pages are touched before the clock runs.
	proof.Reset()
	proof.Grow(500 * bitproof.Prefixes(round))
	clear(proof.AvailableBuffer()[:proof.Available()])
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	for i, asn := range shape.elector.Producers {
		session, start := shape.state[asn], time.Now()
		proof.Reset()
		if err := round.Prove(ctx, proof, asn, route.All(), nil); err != nil {
			return err
		}
		proving, size = proving+time.Since(start), size+proof.Len()
		if i >= checks {
			continue
		}
		terms, err := shape.elector.TermsOf(asn)
		if err != nil {
			return err
		}
		start = time.Now()
		if terms, err = bitproof.Scheme.OpenTerms(keys, terms.Signed); err != nil {
			return err
		}
		report, err := vpref.Checker{Keys: keys, Terms: terms, Commitment: round.Commitment, View: vpref.View{Session: session}}.Check(ctx, proof, route.All())
		if err != nil {
			return err
		}
		if checking += time.Since(start); report.Total > 0 || report.Inputs != len(session.Inputs) || report.Exports != len(session.Exports) {
			return fmt.Errorf("the honest proof for AS%d is not clean and whole: %+v", asn, report)
		}
	}
	n := float64(len(shape.state))
	s.prove, s.check, s.proofMB = append(s.prove, proving.Seconds()), append(s.check, checking.Seconds()/float64(checks)), append(s.proofMB, float64(size)/n/1e6)
	return nil
}

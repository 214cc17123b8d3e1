package bench

import (
	"bytes"
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

const (
	pvrPrefixes = 100_000
	// pvrMinimum is spiderPromises as a graph.
	pvrMinimum = `
elector 4200000000
longest 50
group five = 4200000001 4200000002 4200000003 4200000004 4200000005
promise minimum(five) to five
allow needed
`
	pvrReader = "allow 4200000001 value to(4200000002)\n"
)

// A pvrContender is one way to hold the promise, and what it has cost.
type pvrContender struct {
	scheme                *vpref.Scheme
	text                  string
	commit, whole, sizeMB samples
}

// pvrRows measures the same promise over the same routes as a graph and as SPIDeR's
// classes, through the interface by which the recorder uses both.
func pvrRows(ctx context.Context, o Options) ([]Result, error) {
	routes, kind, err := o.spiderRoutes()
	if err != nil {
		return nil, err
	}
	shape, err := newSpiderShape(evenly(routes, pvrPrefixes))
	if err != nil {
		return nil, err
	}
	classes, graph := &pvrContender{scheme: bitproof.Scheme, text: spiderPromises}, &pvrContender{scheme: disclose.Scheme, text: pvrMinimum}
	reading := &pvrContender{scheme: disclose.Scheme, text: pvrMinimum + pvrReader}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	// The buffer stands for a socket, so its pages are touched before the clock runs.
	proof := bytes.NewBuffer(bytes.Repeat([]byte{1}, 1000*pvrPrefixes))
	repeats, checkers := pick(o, 5, 1), shape.elector.Producers[:pick(o, 5, 2)]
	for i := range repeats {
		o.say("a graph beside classes, repeat %d of %d", i+1, repeats)
		for _, c := range pick(o, []*pvrContender{classes, graph, reading}, []*pvrContender{classes, graph}) {
			if err := c.run(ctx, shape.elector.Key, shape.state, checkers, proof); err != nil {
				return nil, err
			}
		}
	}
	const baseline = "the same promise in SPIDeR"
	of := fmt.Sprintf(", %d %s prefixes", pvrPrefixes, kind)
	results := []Result{
		compare(fmt.Sprintf("PVR minimum: commit, disclose to %d of 5 neighbours and check%s", len(checkers), of), "s", graph.whole, baseline, classes.whole).atMost(3),
		compare("PVR minimum: commit alone"+of, "s", graph.commit, baseline, classes.commit).atMost(3),
		compare("PVR minimum: mean disclosure"+of, "MB", graph.sizeMB, baseline, classes.sizeMB).atMost(3),
	}
	if !o.Quick {
		results = append(results, compare("PVR minimum with one variable read: commit, disclose and check"+of, "s", reading.whole, baseline, classes.whole))
	}
	return results, nil
}

// run times everything from the text of the promise to the last neighbour's verdict.
func (c *pvrContender) run(ctx context.Context, key *sign.Key, state vpref.State, checkers []uint32, proof *bytes.Buffer) error {
	runtime.GC()
	start, keys, size := time.Now(), sign.RingOf(key), 0
	promises, err := c.scheme.Parse("the benchmark's promise", []byte(c.text), key)
	if err != nil {
		return err
	}
	round, err := promises.Commit(ctx, state, start, mtt.NewSeed())
	if err != nil {
		return err
	}
	c.commit = append(c.commit, time.Since(start).Seconds())
	for _, asn := range checkers {
		session := state[asn]
		signed, err := promises.TermsOf(asn)
		if err != nil {
			return err
		}
		terms, err := c.scheme.OpenTerms(keys, signed.Signed)
		if err != nil {
			return err
		}
		proof.Reset()
		if err := round.Prove(ctx, proof, asn, route.All(), nil); err != nil {
			return err
		}
		size += proof.Len()
		report, err := vpref.Checker{Keys: keys, Terms: terms, Commitment: round.Commitment, View: vpref.View{Session: session}}.Check(ctx, proof, route.All())
		if err != nil {
			return err
		}
		if report.Total > 0 || report.Inputs != len(session.Inputs) || report.Exports != len(session.Exports) {
			return fmt.Errorf("the honest proof for AS%d is not clean and whole: %+v", asn, report)
		}
	}
	c.whole, c.sizeMB = append(c.whole, time.Since(start).Seconds()), append(c.sizeMB, float64(size)/float64(len(checkers))/1e6)
	return nil
}

package sim

import (
	"runtime"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/tables"
)

// cost measures the real tables and cryptography for some verifiers, and scales
// up to the paper's 4,500. Its times are this machine's, not the seed's.
func (s *study) cost() {
	const verifiers, perMinute = 4500, 20
	// A grant lasts its day, and a quarter of the next.
	const held = perMinute * 60 * 30
	const replies = verifiers * perMinute / 60.0
	sample := s.trials(200)
	if sample == 0 {
		return
	}
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	start, capacity := time.Now(), tables.IndexCapacity(sample*held)
	index := tables.NewIndex[*protocol.Expander](capacity, make(tables.Filter, tables.FilterWords(capacity, 0.001)))
	grants := make([]*protocol.Expander, sample)
	for i := range grants {
		grants[i] = protocol.NewExpander(protocol.Grant{Generation: uint64(i), Count: held})
		index.Add(grants[i], new(sync.Mutex))
	}
	build := time.Since(start).Seconds() * verifiers / float64(sample)
	runtime.GC()
	runtime.ReadMemStats(&after)
	memory := (float64(after.HeapAlloc-before.HeapAlloc)/float64(sample) + held/8) * verifiers

	secrets := make([]uint64, 100_000)
	for i := range secrets {
		secrets[i] = grants[s.random.IntN(sample)].Secret(s.random.Uint32N(held))
	}
	start = time.Now()
	index.LookupAll(secrets, func(_ int, grant *protocol.Expander, i uint32) {
		tuple := grant.Tuple(i)
		new(protocol.Reply).Seal(&tuple, protocol.Observation{})
	})
	each := time.Since(start).Seconds() / float64(len(secrets))

	s.add(
		Row{Name: "secrets held, at most", Value: verifiers * held / 1e6, Unit: "million", Note: "4,500 verifiers at 20 probes a minute, for 30 hours"},
		Row{Name: "memory", Value: memory / 1e9, Unit: "GB", Note: "table, both filters and marks; twice that while a table is rebuilt"},
		Row{Name: "building the table", Value: build, Unit: "s", Note: "of one core, for each rebuild"},
		Row{Name: "replies", Value: replies, Unit: "a second"},
		Row{Name: "reply traffic", Value: replies * 8 * (28 + protocol.ReplySize) / 1e6, Unit: "Mbit/s"},
		Row{Name: "looking up and sealing", Value: 100 * replies * each, Unit: "% of a core", Note: "without sending"},
	)
}

package sim

import (
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/testbed/footprint"
	"github.com/routeproof/routeproof/tables"
)

const (
	costPerMinute = 20
	// costHeld is a verifier's secrets: a grant lasts its day, and a quarter of the next.
	costHeld = costPerMinute * 60 * 30
)

// cost measures the real keyring and cryptography for some verifiers, and scales
// up to the paper's 4,500. Its times are this machine's, not the seed's.
func (s *study) cost() {
	const verifiers = 4500
	const secrets, replies = verifiers * costHeld, verifiers * costPerMinute / 60.0
	sample := s.trials(200)
	if sample == 0 {
		return
	}
	var filters footprint.Filters
	defer filters.Close()
	var f footprint.Footprint
	if f, s.err = footprint.Measure(s.ctx, &filters, sample*costHeld, costHeld); s.err != nil {
		return
	}

	s.add(
		Row{Name: "secrets held, at most", Value: secrets / 1e6, Unit: "million", Note: "4,500 verifiers at 20 probes a minute, for 30 hours"},
		Row{Name: "memory", Value: f.Rest * secrets / 1e9, Unit: "GB", Note: "table, filter, marks and headroom"},
	)
	if peak := max(f.Growth, f.Expiry); peak > 0 {
		s.add(Row{Name: "memory at its peak", Value: peak * secrets / 1e9, Unit: "GB", Note: "while the table grows, or grants expire"})
	}
	s.add(
		Row{Name: "building the table", Value: slices.Max(f.Rebuilds) * verifiers / float64(sample), Unit: "s", Note: "of one core, for each rebuild"},
		Row{Name: "replies", Value: replies, Unit: "a second"},
		Row{Name: "reply traffic", Value: replies * 8 * (28 + protocol.ReplySize) / 1e6, Unit: "Mbit/s"},
		Row{Name: "looking up and sealing", Value: 100 * replies * s.secondsPerReply(sample), Unit: "% of a core", Note: "without sending"},
	)
}

func (s *study) secondsPerReply(verifiers int) float64 {
	table := tables.NewSecrets[*protocol.Expander](tables.IndexCapacity(verifiers * costHeld))
	grants, all := make([]*protocol.Expander, verifiers), make([]uint64, costHeld)
	for i := range grants {
		grants[i] = protocol.NewExpander(protocol.Grant{Generation: uint64(i), Count: costHeld})
		grants[i].Secrets(0, all)
		table.Add(grants[i], 0, all)
	}
	secrets := make([]uint64, 100_000)
	for i := range secrets {
		secrets[i] = grants[s.random.IntN(verifiers)].Secret(s.random.Uint32N(costHeld))
	}
	start := time.Now()
	table.LookupAll(secrets, func(_ int, grant *protocol.Expander, i uint32) {
		tuple := grant.Tuple(i)
		new(protocol.Reply).Seal(&tuple, protocol.Observation{})
	})
	return time.Since(start).Seconds() / float64(len(secrets))
}

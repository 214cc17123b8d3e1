package bench

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/promise/route"
)

const (
	recordedTable = "mrt/quagga-updates.et-header.2015.gz"
	recordedTrace = "mrt/ris-updates.20160811.1600.gz"
	// recordedSize is the number of prefixes in that table.
	recordedSize = 577_706
	// updatesAMinute is the paper's trace: 38,696 messages in 15 minutes.
	updatesAMinute = 2580
)

// A bgpUpdate gives some prefixes one route, or with Null withdraws them.
type bgpUpdate struct {
	route    route.Route
	prefixes []netip.Prefix
}

// readUpdates returns a file's IPv4 updates, up to a number of prefixes. Without the
// file, it makes up as many.
func (o Options) readUpdates(name string, limit int) (updates []bgpUpdate, kind string, err error) {
	file, err := os.Open(filepath.Join(o.Data, name))
	if errors.Is(err, fs.ErrNotExist) {
		return generateUpdates(limit), "generated", nil
	} else if err != nil {
		return nil, "", err
	}
	defer file.Close()
	reader, err := rib.NewReader(file)
	for err == nil && limit > 0 {
		reader.KeepTags, reader.Events = true, reader.Events[:0]
		err = reader.Next()
		for i, e := range reader.Events {
			if e.Kind == rib.PeerDown || !e.Prefix.Addr().Is4() {
				continue
			}
			r, _ := route.FromEvent(e) // one that is too large becomes a withdrawal
			if i == 0 || len(updates) == 0 || updates[len(updates)-1].route != r {
				updates = append(updates, bgpUpdate{route: r})
			}
			last := &updates[len(updates)-1]
			last.prefixes, limit = append(last.prefixes, e.Prefix), limit-1
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, "", err
	}
	return updates, "real", nil
}

func generateUpdates(size int) (updates []bgpUpdate) {
	random := rand.New(rand.NewPCG(3, 3))
	for prefixes := generatePrefixes(size); len(prefixes) > 0; {
		path, n := make([]uint32, 2+random.IntN(5)), min(1+random.IntN(5), len(prefixes))
		for i := range path {
			path[i] = 1 + random.Uint32N(60_000)
		}
		updates, prefixes = append(updates, bgpUpdate{route.Via(path...), prefixes[:n]}), prefixes[n:]
	}
	return updates
}

// onto gives each update of a trace as many prefixes of a table, from a random place. The
// trace's own are so few that most changes would cancel out within a batch.
func onto(trace, table []bgpUpdate) []bgpUpdate {
	var prefixes []netip.Prefix
	for _, u := range table {
		prefixes = append(prefixes, u.prefixes...)
	}
	random := rand.New(rand.NewPCG(4, 4))
	for i, u := range trace {
		trace[i].prefixes = prefixes[random.IntN(len(prefixes)-len(u.prefixes)):][:len(u.prefixes)]
	}
	return trace
}

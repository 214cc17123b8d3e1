package verifier

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/verifier/internal/grantstore"
)

// restockEvery is how often tuples are reserved on the disk.
const restockEvery = 100 * time.Millisecond

// portals runs, for each prover, the goroutines that wait for its portal and for the
// disk, so that the engine waits for neither.
type portals struct {
	log   *slog.Logger
	store *grantstore.Store
	// known keeps a prover that is removed, so that its grants are never loaded twice.
	known map[uint32]*followedPortal
	tasks sync.WaitGroup
}

type followedPortal struct {
	*grants.Issuer
	client atomic.Pointer[portal.Client]
	stop   context.CancelFunc // nil while it is not followed
}

// configure follows the portals of a configuration, and no others.
func (ps *portals) configure(ctx context.Context, cfg *Config) (issuers []*grants.Issuer) {
	for asn, p := range ps.known {
		if cfg.portals[asn] == nil && p.stop != nil {
			p.stop()
			p.stop = nil
		}
	}
	for asn, client := range cfg.portals {
		p, known := ps.known[asn]
		if !known {
			p = &followedPortal{Issuer: grants.NewIssuer(asn, ps.store.Pool)}
			p.Heard.Store(ps.store.Heard(asn))
			ps.known[asn] = p
		}
		p.Connect(client, cfg.file.GrantSize)
		if old := p.client.Swap(client); known {
			old.Close()
		} else {
			ps.tasks.Go(func() { ps.restock(ctx, p.Issuer) })
		}
		if p.stop == nil {
			following, stop := context.WithCancel(ctx)
			follower := grants.NewFollower(p.Issuer, cfg.file.ReturnAddress.Addr, grants.Clock{Wall: time.Now, Monotonic: clock.Now, Sleep: clock.Sleep}, ps.log)
			p.stop = stop
			ps.tasks.Go(func() {
				var watching sync.WaitGroup
				watching.Go(func() { follower.Watch(following) })
				clock.Every(following, grants.FollowEvery, func() { follower.Follow(following) })
				watching.Wait()
				p.client.Load().Close()
			})
		}
		issuers = append(issuers, p.Issuer)
	}
	return issuers
}

func (ps *portals) restock(ctx context.Context, issuer *grants.Issuer) {
	problem := logonce.Problem{Log: ps.log, Resolved: "grants can be stored again"}
	noted := issuer.Heard.Load()
	clock.Every(ctx, restockEvery, func() {
		var failed error
		if !noted && issuer.Heard.Load() {
			failed = ps.store.NoteHeard(issuer.ASN)
			noted = failed == nil
		}
		ps.store.TakeImports(time.Now())
		problem.Report(cmp.Or(issuer.Restock(time.Now()), failed))
	})
}

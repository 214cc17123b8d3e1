package setupserver

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// crowdSize is the paper's estimate of how many verifiers a prover serves.
const crowdSize = 4500

// crowd enrols verifiers straight into the database.
func (p *testPortal) crowd(n int) (identities []string) {
	ctx, key := p.t.Context(), Must(pki.NewKey())
	request := Must(pki.ParseRequest(Must(pki.NewRequest(key))))
	identities = make([]string, n)
	var all sync.WaitGroup
	for i := range identities {
		all.Go(func() {
			name := fmt.Sprint("as", i+1)
			a := Must(p.store.Enroll(ctx, store.Actor{}, p.invite(portal.Offer{Name: name, Limits: home}).Secret, request.Pin, time.Now()))
			identities[i] = p.path(name + ".pem")
			id := Must(pki.Adopt(key, Must(authority.Certify(request, name, a.Enrolment, day)), authority.Pin()))
			Check(p.t, os.WriteFile(identities[i], Must(id.Bundle()), 0o600))
		})
	}
	all.Wait()
	return identities
}

// rush has each client connect, renew its certificate if that is due, read the status and fetch a grant,
// all at once. Like a verifier, it tries again after a failure. It returns the times taken, shortest first.
func rush(ctx context.Context, clients []*portal.Client) (took []time.Duration, retries int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	var all sync.WaitGroup
	var failed atomic.Int64
	took, began := make([]time.Duration, len(clients)), time.Now()
	for i, client := range clients {
		all.Go(func() {
			if client.KeepFresh(ctx) != nil {
				failed.Add(1)
			}
			for ctx.Err() == nil && (errorOf(client.Status(ctx)) != nil || errorOf(client.Grant(ctx, request)) != nil) {
				failed.Add(1)
				time.Sleep(time.Second)
			}
			took[i] = time.Since(began)
		})
	}
	all.Wait()
	slices.Sort(took)
	return took, failed.Load(), ctx.Err()
}

func (p *testPortal) clients(identities []string) (all []*portal.Client) {
	for _, path := range identities {
		all = append(all, p.holding(path))
	}
	return all
}

func TestACrowdRenewsAtOnce(t *testing.T) {
	p := start(t, enrolling)
	east := p.enrolled("east", config.Prover, portal.Limits{})
	size := crowdSize
	if testing.Short() {
		size /= 10
	}
	clients := p.clients(p.crowd(size))
	runProver(t, east)
	took, retries, err := rush(t.Context(), clients)
	Check(t, err)
	t.Logf("the last was served after %v, with %d retries in all", took[len(took)-1], retries)
	if usage := Must(p.store.Usage(t.Context(), time.Now())); len(usage) != size || p.counts.failed.Load() > 0 {
		t.Errorf("%d accounts have a grant, and %d requests failed", len(usage), p.counts.failed.Load())
	}
	for i := 0; i < size; i += size / 10 {
		eventually(t, "the grants to be installed", func() bool { s, err := clients[i].Status(t.Context()); return err == nil && s.Grants[0].Installed })
	}
}

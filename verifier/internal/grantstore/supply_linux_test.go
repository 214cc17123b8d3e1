package grantstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// A farSide is a portal and its prover, with the clock that a supply is simulated by.
type farSide struct {
	now        time.Time
	generation time.Duration
	down       bool
	grants     []protocol.Grant
}

func (*farSide) KeepFresh(context.Context) error { return nil }
func (*farSide) Expires() time.Time              { return time.Time{} }
func (*farSide) Offline() bool                   { return false }

func (p *farSide) info() portal.Info {
	return portal.InfoAt(portal.Terms{ASN: 2, Sampling: 1, ReplyDelayMS: 1000}, p.generation, p.now)
}

func (p *farSide) Status(context.Context) (portal.Status, error) {
	if p.down {
		return portal.Status{}, errors.New("the portal is unreachable")
	}
	s := portal.Status{Info: p.info(), ProversOnline: 1}
	for _, g := range p.grants {
		if g.Expires.After(p.now) {
			s.Grants = append(s.Grants, portal.GrantState{ID: g.ID, Installed: true})
		}
	}
	return s, nil
}

func (p *farSide) Grant(_ context.Context, r portal.GrantRequest) (protocol.Grant, error) {
	g := protocol.Grant{
		Version: protocol.Version, ID: protocol.NewGrantID(), Seed: protocol.NewKey(), Count: r.Count, Prover: 2, Predecessor: r.Predecessor,
		ReturnPrefix: r.ReturnPrefix, Expires: p.info().Expires,
	}
	if r.Next {
		g.Expires = p.info().NextExpires
	}
	p.grants = append(p.grants, g)
	return g, nil
}

// A rig is one link's supply, in simulated time. It sends a probe at each step.
type rig struct {
	*grants.Issuer
	t        *testing.T
	far      *farSide
	now      func() time.Time
	follower *grants.Follower
	supply   *grants.Supply
}

const (
	rigStep   = 30 * time.Second
	rigHourly = int64(time.Hour / rigStep)
)

func newRig(t *testing.T, dir string, generation, ahead time.Duration) *rig {
	far, log, address := &farSide{now: time.Unix(1e9, 0), generation: generation}, slog.New(slog.DiscardHandler), netip.MustParseAddr("2001:db8::1")
	issuer := grants.NewIssuer(2, Must(Open(dir, netip.PrefixFrom(address, 128), far.now, log)).Pool)
	issuer.Connect(far, 0)
	issuer.Supply(1).Demand(rigHourly, 1)
	clock := grants.Clock{Wall: func() time.Time { return far.now.Add(ahead) }, Monotonic: func() time.Duration { return time.Duration(far.now.UnixNano()) }}
	return &rig{issuer, t, far, clock.Wall, grants.NewFollower(issuer, address, clock, log), issuer.Supply(1)}
}

// step returns the grant of the probe that was sent, or nil, and its secret.
func (r *rig) step() (*grants.Held, uint64) {
	r.far.now = r.far.now.Add(rigStep)
	r.follower.Follow(r.t.Context())
	_ = r.Restock(r.now()) // the report has it
	if h, i := r.supply.Take(); h != nil {
		return h, h.Secret(i)
	}
	return nil, 0
}

func TestRolloverLosesNoProbeWithFiveMinutesOfSkew(t *testing.T) {
	for _, generation := range []time.Duration{time.Hour, 6 * time.Hour} {
		for _, ahead := range []time.Duration{-protocol.ClockSkew, 0, protocol.ClockSkew} {
			t.Run(fmt.Sprint(generation, " ", ahead), func(t *testing.T) {
				dir := t.TempDir()
				r := newRig(t, dir, generation, ahead)
				r.supply.Demand(rigHourly, 200) // which spares the disk
				r.step()
				var inFlight [3]*grants.Held // the last minute and a half
				expiries, issued := map[time.Time]bool{}, map[*grants.Held]protocol.Grant{}
				for i := range int(3*generation/rigStep) + 200 {
					h, secret := r.step()
					if h == nil {
						t.Fatalf("no secret at step %d: %+v", i, r.supply.Stock(r.now()))
					}
					for _, earlier := range inFlight {
						if earlier != nil && earlier.Revoked() {
							t.Fatalf("a probe was voided at step %d", i)
						}
					}
					inFlight[i%3] = h
					if _, known := issued[h]; !known {
						issued[h] = r.far.grantOf(secret)
					}
					g := issued[h]
					if expiries[g.Expires] = true; !r.far.now.Add(protocol.ClockSkew + time.Minute).Before(g.Expires) {
						t.Fatalf("at step %d, a prover whose clock is ahead has dropped the grant", i)
					}
					if left := r.supply.Lasts(rigHourly, r.now()); left < 55*time.Minute {
						t.Fatalf("at step %d, the secrets would outlast the portal by only %v", i, left)
					}
				}
				if files := Must(os.ReadDir(filepath.Join(dir, "grants"))); len(expiries) < 3 || len(r.far.grants) > len(expiries)+2 || len(files) > 3 {
					t.Errorf("%d generations, from %d grants, in %d files", len(expiries), len(r.far.grants), len(files))
				}
			})
		}
	}
}

// grantOf finds the grant that begins with a secret, as a prover would.
func (p *farSide) grantOf(secret uint64) protocol.Grant {
	for _, g := range p.grants {
		if protocol.NewExpander(g).Secret(0) == secret {
			return g
		}
	}
	return protocol.Grant{}
}

func TestWithThePortalDownAWarningComesWellBeforeTheEnd(t *testing.T) {
	r := newRig(t, t.TempDir(), time.Hour, 0)
	r.supply.Demand(rigHourly, 200)
	r.step()
	r.step()
	if report := r.Report(r.now()); report.Problem+report.Warning != "" {
		t.Fatalf("%+v", report)
	}
	r.far.down = true
	var warned, promised time.Time
	for h, _ := r.step(); h != nil; h, _ = r.step() {
		if report := r.Report(r.now()); warned.IsZero() && report.Warning != "" {
			warned, promised = r.now(), report.SecretsUntil
		}
	}
	if report := r.Report(r.now()); r.now().Sub(warned) < time.Hour || r.now().Sub(promised).Abs() > rigStep || !strings.Contains(report.Warning, "have run out") || report.Problem != "the portal is unreachable" {
		t.Errorf("warned at %v of %v, and at %v: %+v", warned, promised, r.now(), report)
	}
	r.far.down = false
	if r.step(); r.Report(r.now()).Warning != "" {
		t.Error("the warning outlasts the outage")
	}
}

func TestAFullDiskReusesNoSecretAndBurnsNoQuota(t *testing.T) {
	Kernel(t)
	dir := t.TempDir()
	Check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=64k"))
	t.Cleanup(func() { Check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	r, used := newRig(t, dir, 24*time.Hour, 0), map[uint64]bool{}
	run := func(full bool) (probes int) {
		if filler := filepath.Join(dir, "filler"); !full {
			_ = os.Remove(filler)
		} else if os.WriteFile(filler, make([]byte, 1<<20), 0o600) == nil {
			t.Fatal("the disk is not full")
		}
		for range 20 {
			if h, secret := r.step(); used[secret] {
				t.Fatal("a secret was used twice")
			} else if h != nil {
				used[secret], probes = true, probes+1
			}
		}
		if problem := r.Report(r.now()).Problem; strings.Contains(problem, "no space left on device; check the disk under state_dir") != full {
			t.Errorf("full = %v: %q", full, problem)
		}
		return probes
	}
	const reserved = 2 // twice the queue
	if run(true) != 0 || run(false) != 19 || run(true) > reserved || len(r.far.grants) != 1 {
		t.Errorf("%d probes from %d grants", len(used), len(r.far.grants))
	}
	// A crash while the disk is full.
	far := r.far
	r = newRig(t, dir, 24*time.Hour, 0)
	*r.far = *far
	if run(true) != 0 || run(false) != 20 {
		t.Errorf("%d probes", len(used))
	}
}

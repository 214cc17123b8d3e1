package prover

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// An attacher keeps the program and the ingress rules on the interfaces, as those come and go.
type attacher struct {
	*prover
	wanted  atomic.Pointer[Config]
	journal bpf.Journal
	synced  time.Duration
}

func (c *Config) interfaceNames() (names []string) {
	for _, f := range c.ingress {
		names = append(names, string(f.Interface))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// checkVLANs fails if XDP could not see the tags that an interface's rules need.
func (c *Config) checkVLANs(device bpf.Interface) error {
	if slices.ContainsFunc(c.ingress, func(f ingressFile) bool { return string(f.Interface) == device.Name && f.VLAN != 0 }) && device.Offloads().StripsVLAN {
		return fmt.Errorf("%s strips VLAN tags before XDP sees them, so every neighbour would look wrong; run \"ethtool -K %[1]s rxvlan off\", or set attach = \"tc\"", device.Name)
	}
	return nil
}

// checkInterfaces finds what is wrong with a configuration on this machine.
func (c *Config) checkInterfaces() error {
	if err := bpf.RequireOne(c.interfaceNames()); err != nil && !c.waitForInterfaces {
		return config.Error{Err: err}
	}
	for _, f := range c.ingress {
		device, err := bpf.FindInterface(string(f.Interface))
		if err != nil {
			continue
		}
		if !device.Ethernet && (f.VLAN != 0 || f.MAC != config.MAC{}) {
			return config.Errorf("%s has no Ethernet header, so no vlan or mac can match there; remove them", device.Name)
		}
		if err := c.checkVLANs(device); err != nil && (c.attach == bpf.Auto || c.attach.IsXDP()) {
			return config.Error{Err: err}
		}
	}
	return nil
}

// start fails if an interface refuses. Later, that is an outage.
func (a *attacher) start() error {
	unpinned := a.extractor.Persist(a.cfg.pinDir)
	a.wanted.Store(a.cfg)
	a.synced, a.journal.Log = clock.Now(), a.log
	states, err := a.extractor.Sync(a.cfg.interfaceNames(), a.cfg.attach)
	if err == nil {
		err = bpf.Refusal(states)
	}
	if err != nil {
		return err
	}
	if unpinned != nil {
		a.log.Warn(unpinned.Error() + "; until then a restart attaches anew, which bounces some links")
	}
	a.apply(a.cfg, states)
	return nil
}

func (a *attacher) follow(ctx context.Context) error {
	problem := logonce.Problem{Log: a.log, Resolved: "the interfaces can be listed again"}
	return bpf.FollowInterfaces(ctx, func() {
		cfg := a.wanted.Load()
		states, err := a.extractor.Sync(cfg.interfaceNames(), cfg.attach)
		if problem.Report(err); err == nil {
			a.apply(cfg, states)
		}
	})
}

// apply puts the rules in force. Where traffic may have come in unseen, verifiers
// are told, so that they blame nobody. An interface that is away has no traffic.
func (a *attacher) apply(cfg *Config, states []bpf.Attachment) {
	indexes, blind := map[string]int{}, 0
	now := clock.Now()
	for i := range states {
		s := &states[i]
		if s.Err == nil && s.Mode.IsXDP() {
			s.Err = cfg.checkVLANs(bpf.Interface{Name: s.Interface})
		}
		if s.Err == nil {
			indexes[s.Interface] = s.Index
		} else {
			blind++
		}
		if s.Fresh || s.Err != nil && s.Index != 0 {
			a.outages.add(portal.Starting, a.synced, now)
		}
	}
	a.synced = now
	a.unattached.Store(int64(blind))
	next := newIngress(cfg, indexes)
	before := a.ingress.Swap(next)
	for name, index := range indexes {
		switch was := before != nil && before.behind[index]; {
		case next.behind[index] == was:
		case was:
			a.log.Info("replies now vouch for the neighbour that a packet came from", "interface", name)
		case cfg.behindBorder == nil:
			a.log.Warn("nothing that arrives here is forwarded, so this is taken for a server behind the border, and replies vouch for no neighbour; set behind_border to say which it is", "interface", name)
		default:
			a.log.Info("replies vouch for no neighbour, as behind_border is set", "interface", name)
		}
	}
	a.journal.Note(states)
}

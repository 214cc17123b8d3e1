//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
)

func flag(on bool) uint8 {
	if on {
		return 1
	}
	return 0
}

// SetPlan puts a plan in force.
func (s *Stamper) SetPlan(route RouteID, p Plan) {
	plan := &s.plans[route]
	plan.Runs = flag(p.Runs && !p.Whole)
	plan.Paused, plan.Mtu, plan.Clamp, plan.Whole = flag(p.Paused), uint16(min(p.MTU, 0xffff)), flag(p.ClampMSS), flag(p.Whole)
}

// LearnedMTU is the lowest MTU below the plan's that a "packet too big" has
// reported for the route, or zero. Options stay within it.
func (s *Stamper) LearnedMTU(route RouteID) int { return int(s.plans[route].Learned) }

// ForgetMTU goes back to the plan's MTU.
func (s *Stamper) ForgetMTU(route RouteID) { s.plans[route].Learned = 0 }

// Spare leaves alone the packets from these sources, in place of any earlier ones.
func (s *Stamper) Spare(sources []netip.Prefix) (err error) {
	if len(sources) > MaxSpared {
		return fmt.Errorf("%d prefixes to leave alone; the limit is %d", len(sources), MaxSpared)
	}
	wanted := map[sourceKey]bool{}
	for _, p := range sources {
		key := sourceKey{uint32(32 + p.Bits() + 128 - p.Addr().BitLen()), uint32(flag(p.Addr().Is6())), p.Masked().Addr().As16()}
		if wanted[key] = true; !s.spared[key] {
			err = errors.Join(err, s.maps[stampMapSpared].Put(key, uint8(1)))
		}
	}
	for key := range s.spared {
		if !wanted[key] {
			err = errors.Join(err, s.maps[stampMapSpared].Delete(key))
		}
	}
	s.spared = wanted
	atomic.StoreUint32(&s.control.Sparing, uint32(len(wanted)))
	return err
}

// A sourceKey is struct source_prefix of c/stamp.c.
type sourceKey struct {
	Bits, V6 uint32
	Address  [16]byte
}

//go:build linux

package bpf

import (
	"fmt"
	"slices"
)

// An Attachment is a place where a program runs, or should.
type Attachment struct {
	Interface string `json:"interface"`
	Index     int    `json:"-"` // zero if there is no such interface
	// Traffic is Forwarded, Own, Leaving, Returning or Arriving.
	Traffic string `json:"traffic"`
	Mode    Mode   `json:"mode"`
	// Fresh is set if this call attached it.
	Fresh bool `json:"-"`
	// Err says why no program runs there.
	Err error `json:"-"`
}

// A wish is a job, for the interfaces that match some names.
type wish struct {
	job   *job
	names []string
}

// sync makes the hooks match the wishes, and returns the state of each. It also
// returns the interfaces, in the same order.
func (a *attachments) sync(wishes []wish, mode Mode) (states []Attachment, on []Interface, err error) {
	devices, err := listInterfaces()
	if err != nil {
		return nil, nil, err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	wanted := map[site]bool{}
	for _, w := range wishes {
		chosen := slices.DeleteFunc(slices.Clone(devices), func(d Interface) bool { return !slices.ContainsFunc(w.names, d.matches) })
		for _, name := range w.names {
			if !isPattern(name) && !slices.ContainsFunc(chosen, func(d Interface) bool { return d.matches(name) }) {
				states, on = append(states, Attachment{Interface: name, Traffic: w.job.traffic, Err: missing(name)}), append(on, Interface{})
			}
		}
		below := lowerDevices(chosen)
		for _, d := range chosen {
			state := Attachment{Interface: d.calledBy(w.names), Index: d.Index, Traffic: w.job.traffic}
			if lower, ok := below[d.Index]; ok && w.job != departJob { // which confirms a packet only once
				// A packet that passed twice would take two fragments, or fill a window twice.
				state.Err = fmt.Errorf("attach to %s: its packets also pass %s; name only one of the two", d.Name, lower)
			} else {
				state.Mode, state.Fresh, state.Err = a.keep(w.job, d, mode)
				wanted[site{w.job, d.Index}] = true
			}
			states, on = append(states, state), append(on, d)
		}
	}
	for s := range a.held {
		if !wanted[s] {
			_ = a.drop(s) // its interface has usually gone
		}
	}
	for _, l := range a.left {
		_ = l.detach()
	}
	a.left = nil
	return states, on, nil
}

// lowerDevices names, for each device that is stacked on another of them, that other.
func lowerDevices(devices []Interface) map[int]string {
	names, below := map[int]string{}, map[int]string{}
	for _, d := range devices {
		names[d.Index], below[d.master] = d.Name, d.Name
	}
	for _, d := range devices {
		if name, ok := names[d.parent]; ok {
			below[d.Index] = name
		}
	}
	return below
}

// keep attaches, unless the hook is there and in a mode that will still do.
func (a *attachments) keep(j *job, on Interface, asked Mode) (mode Mode, fresh bool, err error) {
	s := site{j, on.Index}
	if h := a.held[s]; h != nil {
		if modes, _ := j.modes(on, asked); slices.Contains(modes, h.mode) && h.alive() {
			return h.mode, false, nil
		}
		_ = a.drop(s) // if it stays, attaching says so
	}
	mode, err = a.attach(j, on, asked)
	return mode, err == nil, err
}

// A Placement says where a Stamper runs. A name may be a pattern, such as "ppp*".
type Placement struct {
	// Inside are the interfaces where forwarded traffic arrives.
	Inside []string
	// Outside are those where the router's own traffic is stamped as it leaves.
	Outside []string
	// Uplinks are those where probes are confirmed as they leave.
	Uplinks []string
	Mode    Mode
	// Guard also reads the traffic that returns, which whole tags need.
	Guard bool
}

// Persist makes attachments outlive the process, and takes over those that the
// last one left. Call it before Sync. pinDir is as for PinDir, or NoPins. After an error the
// Stamper still works, but a restart may detach and attach anew.
func (s *Stamper) Persist(pinDir string) error { return s.links.persist(pinDir) }

// Sync attaches to the interfaces of a placement that exist now, and detaches
// from all others. It is safe for concurrent use with the other methods.
func (s *Stamper) Sync(p Placement) ([]Attachment, error) {
	wishes := []wish{{stampJob, p.Inside}, {ownJob, p.Outside}, {departJob, p.Uplinks}}
	if p.Guard {
		wishes = append([]wish{{guardJob, p.Inside}, {ownGuardJob, p.Outside}}, wishes...)
	}
	states, on, err := s.links.sync(wishes, p.Mode)
	if err != nil {
		return nil, err
	}
	longest, names := 0, map[uint32]string{}
	for i, device := range on {
		if states[i].Traffic != Leaving {
			longest = max(longest, device.MTU)
		}
		names[uint32(device.Index)] = device.Name
	}
	s.departures.names.Store(&names)
	if longest > 0 {
		s.setMaxLength(longest)
	}
	return states, nil
}

// Attach runs the program on what arrives at an interface, and returns the mode
// used. It never replaces a program.
func (s *Stamper) Attach(to Interface, mode Mode) (Mode, error) {
	s.links.mu.Lock()
	defer s.links.mu.Unlock()
	return s.links.attach(stampJob, to, mode)
}

// Persist is that of Stamper.
func (e *Extractor) Persist(pinDir string) error { return e.links.persist(pinDir) }

// Sync attaches to those of the named interfaces that exist now, and detaches from all others.
func (e *Extractor) Sync(names []string, mode Mode) ([]Attachment, error) {
	states, _, err := e.links.sync([]wish{{extractJob, names}}, mode)
	return states, err
}

// Attach is that of Stamper.
func (e *Extractor) Attach(to Interface, mode Mode) (Mode, error) {
	e.links.mu.Lock()
	defer e.links.mu.Unlock()
	return e.links.attach(extractJob, to, mode)
}

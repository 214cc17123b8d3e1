//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
)

// ReplaceFilterPart is ReplaceFilter for the secrets whose bits 30 to 32 equal
// part, and needs spare memory for that eighth alone. A whole filter stays in force
// until all eight parts are there. The words stay live, and writable, until the
// part is replaced, or ReplaceFilter drops all parts, or Close.
func (e *Extractor) ReplaceFilterPart(part, words int, fill func(filter []uint64)) error {
	e.links.mu.Lock()
	spec := e.links.family.spec.Maps[extractMapFilterParts].InnerMap.Copy()
	e.links.mu.Unlock()
	spec.MaxEntries = uint32(1 + words)
	next, err := ebpf.NewMap(spec)
	if err != nil {
		return loadError("extract", err)
	}
	defer next.Close()
	var memory mappings
	filter := mapArray[uint64](&memory, next)
	if memory.err != nil {
		return memory.err
	}
	filter[0] = uint64(words)
	fill(filter[1:])

	e.links.mu.Lock()
	defer e.links.mu.Unlock()
	if err := e.links.family.maps[extractMapFilterParts].Put(uint32(part), next); err != nil {
		return errors.Join(fmt.Errorf("swap in part %d of the new filter: %w", part, err), memory.close())
	}
	memory, e.parts.memory[part] = e.parts.memory[part], memory
	if err := memory.close(); err != nil || e.parts.inForce || !e.parts.complete() {
		return err
	}
	return e.turnToParts()
}

// turnToParts drops the whole filter. The caller holds the lock of the links.
func (e *Extractor) turnToParts() error {
	next, err := e.load(0)
	if err != nil {
		return err
	}
	previous := e.links.family
	if err := e.links.swap(next); err != nil {
		return errors.Join(fmt.Errorf("swap in the new filter: %w", err), next.close())
	}
	e.parts.inForce = true
	return errors.Join(e.filter.close(), previous.close())
}

type filterParts struct {
	memory  [8]mappings // by part
	inForce bool
}

func (p *filterParts) complete() bool {
	return !slices.ContainsFunc(p.memory[:], func(m mappings) bool { return m.regions == nil })
}

func (p *filterParts) close() (err error) {
	for i := range p.memory {
		err = errors.Join(err, p.memory[i].close())
	}
	p.inForce = false
	return err
}

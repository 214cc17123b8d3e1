//go:build linux

package bpf

import (
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/tables"
)

func TestAFilterInPartsIsReplacedPartByPart(t *testing.T) {
	const tags = 128
	old, fresh := secrets(tags)[:tags/2], secrets(tags)[tags/2:]
	e := newExtractor(t, 1024, old...)
	port := uint16(0)
	// want sends every tag. Below the part given the fresh ones must pass, and from there on the old.
	want := func(replaced uint64) {
		t.Helper()
		for n := range uint64(tags) {
			tag := tagNumber(n)
			tag.Masked, port = uint32(port), port+1
			ids := tag.Fragments()
			send(t, e, packet(port), ids[:]...)
			if hits, passes := drain(t, e.Drain), tag.Secret>>30&7 < replaced == (n >= tags/2); (len(hits) == 1) != passes {
				t.Fatalf("with %d parts, tag %d has %d hits", replaced, n, len(hits))
			}
		}
	}
	replace := func(part int, secrets []uint64) {
		var live tables.Filter
		Check(t, e.ReplaceFilterPart(part, 1000+300*part, func(f []uint64) { live = f }))
		for _, s := range secrets {
			live.Add(s)
		}
	}
	for part := range 8 {
		want(0)
		replace(part, fresh)
	}
	for part := 7; part >= 4; part-- {
		want(uint64(part + 1))
		replace(part, old)
	}
	if e.ReplaceFilterPart(8, 1, func([]uint64) {}) == nil {
		t.Error("there is a ninth part")
	}
	want(4)
	setFilter(t, e, 4096, old...)
	want(0)
	for part := range 8 {
		want(0)
		replace(part, fresh)
	}
	want(8)
}

//go:build linux

package bpf

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
)

// splitFlag marks a /24 whose entry is a row of splitRoutes, not a route.
const splitFlag = 0x8000

// MaxRoutes is the largest RouteID.
const MaxRoutes = splitFlag - 1

// cover writes the tables of bpf/c/cover.h. The program reads them meanwhile, so
// each change is ordered to leave an address with its old route or its new one.
type cover struct {
	covered, split []uint64
	blockRoutes    []RouteID
	splitRoutes    [][256]RouteID
	rowsUsed       int
	freeRows       []RouteID
	plans          []stampPlan
}

// Assign gives every address in a prefix to route, or with zero to none.
// The last call wins, so assign a prefix before its more-specifics.
func (s *Stamper) Assign(prefix netip.Prefix, route RouteID) error {
	if !prefix.IsValid() || int(route) >= len(s.routes) {
		return fmt.Errorf("cover %s with route %d: need a prefix and a route up to %d", prefix, route, len(s.routes)-1)
	}
	if prefix.Addr().Is6() {
		if !s.cover6.assign(prefix.Masked(), route) {
			return fmt.Errorf("cover %s: the table of IPv6 prefixes is full", prefix)
		}
		return nil
	}
	a := prefix.Masked().Addr().As4()
	first := binary.BigEndian.Uint32(a[:])
	if prefix.Bits() > 24 {
		if !s.cover.assignPart(first, 1<<(32-prefix.Bits()), route) {
			return fmt.Errorf("cover %s: prefixes longer than /24 already lie in %d different /24s, which is the limit", prefix, len(s.cover.splitRoutes))
		}
		return nil
	}
	for i := range uint32(1) << (24 - prefix.Bits()) {
		s.cover.assignBlock(first>>8+i, route)
	}
	return nil
}

func setBit(bitmap []uint64, i uint32, on bool) {
	if on {
		bitmap[i/64] |= 1 << (i % 64)
	} else {
		bitmap[i/64] &^= 1 << (i % 64)
	}
}

func (c *cover) assignBlock(block uint32, route RouteID) {
	old := c.blockRoutes[block]
	c.blockRoutes[block] = route
	if c.plans[route].Whole != 0 {
		setBit(c.split, block, true)
		setBit(c.covered, block, false)
	} else {
		setBit(c.covered, block, route != 0)
		setBit(c.split, block, false)
	}
	if old&splitFlag != 0 {
		c.freeRows = append(c.freeRows, old&^splitFlag)
	}
}

func (c *cover) assignPart(first, count uint32, route RouteID) bool {
	block := first >> 8
	if c.blockRoutes[block] == route {
		return true
	}
	if c.blockRoutes[block]&splitFlag == 0 && !c.splitBlock(block) {
		return false
	}
	row := &c.splitRoutes[c.blockRoutes[block]&^splitFlag]
	for i := range count {
		row[first&0xff+i] = route
	}
	if !slices.ContainsFunc(row[:], func(r RouteID) bool { return r != route }) {
		c.assignBlock(block, route)
	}
	return true
}

func (c *cover) splitBlock(block uint32) bool {
	var row RouteID
	switch {
	case len(c.freeRows) > 0:
		row, c.freeRows = c.freeRows[0], c.freeRows[1:]
	case c.rowsUsed < len(c.splitRoutes):
		row = RouteID(c.rowsUsed)
		c.rowsUsed++
	default:
		return false
	}
	for i := range c.splitRoutes[row] {
		c.splitRoutes[row][i] = c.blockRoutes[block]
	}
	c.blockRoutes[block] = row | splitFlag
	setBit(c.split, block, true)
	setBit(c.covered, block, false)
	return true
}

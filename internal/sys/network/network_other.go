//go:build !linux

package network

import "net/netip"

// NextHops knows of none here.
func NextHops(netip.Prefix) []NextHop { return nil }

// CheckReturnAddress has nothing to check on a machine that no verifier runs on.
func CheckReturnAddress(netip.Addr, []string) error { return nil }

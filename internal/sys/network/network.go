// Package network reads how this machine is connected: whether it forwards, which
// its uplinks are, and where a destination is routed. It changes nothing.
package network

import (
	"net/netip"
	"path"
	"slices"
	"strings"
)

// Matches reports whether an interface is among some names, or patterns such as "ppp*".
func Matches(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matched, _ := path.Match(strings.TrimSpace(pattern), name) // a malformed pattern matches nothing
		return matched
	})
}

// A NextHop is where a route leads. It has no address if the route names only a device.
type NextHop struct {
	Interface string
	Address   netip.Addr
}

//go:build !linux

package session

import (
	"errors"
	"net/netip"
)

// SignMD5 needs Linux.
func SignMD5(int, bool, netip.Addr, string) error {
	return errors.New("TCP-MD5 needs Linux, so remove password")
}

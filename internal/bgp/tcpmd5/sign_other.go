//go:build !linux

package tcpmd5

import (
	"errors"
	"net/netip"
)

// Sign needs Linux.
func Sign(int, bool, netip.Addr, string) error {
	return errors.New("TCP-MD5 needs Linux, so remove password")
}

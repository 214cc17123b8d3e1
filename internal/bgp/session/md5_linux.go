package session

import (
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"
)

// SignMD5 turns on TCP-MD5 (RFC 2385) for one peer of a socket, which v6 says is an IPv6 one.
func SignMD5(fd int, v6 bool, peer netip.Addr, password string) error {
	signature := unix.TCPMD5Sig{Addr: unix.SockaddrStorage{Family: unix.AF_INET}, Keylen: uint16(len(password))}
	copy(signature.Key[:], password)
	switch mapped := peer.As16(); {
	case v6:
		signature.Addr.Family = unix.AF_INET6
		copy(signature.Addr.Data[6:], mapped[:])
	case peer.Is4():
		copy(signature.Addr.Data[2:], peer.AsSlice())
	default:
		return errors.New("an IPv6 router cannot reach an IPv4 address; listen on \":179\"")
	}
	err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &signature)
	if errors.Is(err, unix.ENOPROTOOPT) {
		return errors.New("this kernel was built without TCP-MD5, so remove password")
	}
	return err
}

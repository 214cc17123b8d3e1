package wire

import (
	"net/netip"

	"github.com/routeproof/routeproof/internal/bgp/message"
)

// AppendPrefix writes the IP version, then the prefix as BGP does.
func AppendPrefix(out []byte, p netip.Prefix) []byte {
	if p.Addr().Is4() {
		return message.AppendNLRI(append(out, 4), p)
	}
	return message.AppendNLRI(append(out, 6), p)
}

func readPrefix(c *message.Cursor) netip.Prefix {
	version := c.U8()
	p := c.NLRI(version == 6)
	if version != 4 && version != 6 || p != p.Masked() {
		c.Fail()
	}
	return p
}

package wire

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// MaxAddresses is the most next hops of one member.
const MaxAddresses = 16

// ValidName is the form of a member's name.
var ValidName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,62}$`)

// A Member is one router at the exchange. Several may have the same AS number.
type Member struct {
	Name        string
	ASN         uint32
	Pin         pki.Pin
	MaxPrefixes uint32
	// Addresses are its own on the peering LAN.
	Addresses []netip.Addr
}

// A Roster lists members in order of name. A member's slot is its place here.
type Roster []Member

// Sort puts a roster in order.
func (r Roster) Sort() {
	for _, m := range r {
		slices.SortFunc(m.Addresses, netip.Addr.Compare)
	}
	slices.SortFunc(r, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
}

func (m Member) append(out []byte) []byte {
	out = append(append(out, byte(len(m.Name))), m.Name...)
	out = append(be.AppendUint32(out, m.ASN), m.Pin[:]...)
	out = append(be.AppendUint32(out, m.MaxPrefixes), byte(len(m.Addresses)))
	for _, a := range m.Addresses {
		out = append(append(out, byte(a.BitLen()/8)), a.AsSlice()...)
	}
	return out
}

// Append encodes the roster.
func (r Roster) Append(out []byte) []byte {
	out = be.AppendUint16(out, uint16(len(r)))
	for _, m := range r {
		out = m.append(out)
	}
	return out
}

// ReadRoster reads a roster.
func ReadRoster(c *message.Cursor) (r Roster) {
	for n := c.Below(MaxMembers + 1); n > 0 && !c.Failed(); n-- {
		m := Member{Name: string(c.Bytes(c.U8())), ASN: c.U32(), Pin: pki.Pin(c.Bytes(len(pki.Pin{}))), MaxPrefixes: c.U32()}
		for range c.U8() {
			a, ok := netip.AddrFromSlice(c.Bytes(c.U8()))
			if m.Addresses = append(m.Addresses, a); !ok {
				c.Fail()
			}
		}
		if !ValidName.MatchString(m.Name) || len(r) > 0 && r[len(r)-1].Name >= m.Name {
			c.Fail()
		}
		r = append(r, m)
	}
	return r
}

// Agree returns what two rosters both vouch for: the members with the same name,
// AS number and key in each, with their common addresses and the lower limit. It
// also names the members on which they differ at all.
func Agree(a, b Roster) (common Roster, disputed []string) {
	for len(a) > 0 || len(b) > 0 {
		switch {
		case len(b) == 0 || len(a) > 0 && a[0].Name < b[0].Name:
			disputed, a = append(disputed, a[0].Name), a[1:]
		case len(a) == 0 || b[0].Name < a[0].Name:
			disputed, b = append(disputed, b[0].Name), b[1:]
		default:
			m, other := a[0], b[0]
			if !slices.Equal(m.append(nil), other.append(nil)) {
				disputed = append(disputed, m.Name)
			}
			if a, b = a[1:], b[1:]; m.ASN == other.ASN && m.Pin == other.Pin {
				m.MaxPrefixes = min(m.MaxPrefixes, other.MaxPrefixes)
				m.Addresses = slices.DeleteFunc(slices.Clone(m.Addresses), func(x netip.Addr) bool { return !slices.Contains(other.Addresses, x) })
				common = append(common, m)
			}
		}
	}
	return common, disputed
}

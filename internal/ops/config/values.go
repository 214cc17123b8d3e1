package config

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

func trim(text []byte) string { return strings.TrimSpace(string(text)) }

// Text is a string without stray spaces around it.
type Text string

// UnmarshalText trims.
func (t *Text) UnmarshalText(text []byte) error {
	*t = Text(trim(text))
	return nil
}

// A Word is a keyword, in lower case.
type Word string

// UnmarshalText trims and lowers.
func (w *Word) UnmarshalText(text []byte) error {
	*w = Word(strings.ToLower(trim(text)))
	return nil
}

// An ASN is written 64496, "AS64496" in any letter case, or in asdot as "1.10".
type ASN uint32

// UnmarshalText reads any of those forms.
func (a *ASN) UnmarshalText(text []byte) error {
	s := strings.TrimSpace(strings.TrimPrefix(strings.ToLower(trim(text)), "as"))
	n, err := strconv.ParseUint(s, 10, 32)
	if high, low, dotted := strings.Cut(s, "."); dotted {
		var l uint64
		if n, err = strconv.ParseUint(high, 10, 16); err == nil {
			l, err = strconv.ParseUint(low, 10, 16)
		}
		n = n<<16 | l
	}
	if err != nil || n == 0 {
		return fmt.Errorf("%q is not an AS number; write it as 64496, \"AS64496\" or \"1.10\"", text)
	}
	*a = ASN(n)
	return nil
}

// A Duration is written with its unit, as "500ms" or "24h". It is a struct so
// that a bare number is refused, not read as nanoseconds.
type Duration struct{ time.Duration }

// UnmarshalText reads a duration, in any letter case.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	if d.Duration, err = time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(string(text)), ""))); err != nil {
		return fmt.Errorf("%q is not a duration; write it with a unit, as \"500ms\", \"5s\" or \"24h\"", text)
	}
	return nil
}

// An Addr is an IPv4 or IPv6 address, without a zone.
type Addr struct{ netip.Addr }

// UnmarshalText reads an address. An IPv4-mapped one becomes plain IPv4.
func (a *Addr) UnmarshalText(text []byte) error {
	addr, err := netip.ParseAddr(trim(text))
	if err != nil || addr.Zone() != "" {
		return fmt.Errorf("%q is not an IP address such as \"192.0.2.1\" or \"2001:db8::1\"", text)
	}
	a.Addr = addr.Unmap()
	return nil
}

// A Prefix is an IPv4 or IPv6 prefix. A bare address stands for itself alone.
type Prefix struct{ netip.Prefix }

// UnmarshalText refuses an IPv4-mapped prefix, which no packet would match.
func (p *Prefix) UnmarshalText(text []byte) (err error) {
	var host Addr
	if host.UnmarshalText(text) == nil {
		p.Prefix = netip.PrefixFrom(host.Addr, host.BitLen())
		return nil
	}
	if p.Prefix, err = ParsePrefix(string(text)); p.Addr().Is4In6() {
		return notAPrefix(string(text))
	}
	return err
}

// ParsePrefix reads a prefix with its length. It refuses host bits, which are more often a typing error than meant.
func ParsePrefix(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(strings.TrimSpace(text))
	if err != nil {
		return p, notAPrefix(text)
	} else if p != p.Masked() {
		return p, fmt.Errorf("%q has host bits set; did you mean \"%s\"?", text, p.Masked())
	}
	return p, nil
}

func notAPrefix(text string) error {
	return fmt.Errorf("%.60q is not a prefix such as \"198.51.100.0/24\" or \"2001:db8::/32\"", text)
}

// A MAC is an Ethernet address.
type MAC struct{ Bytes [6]byte }

// UnmarshalText reads the colon, dash and dotted forms.
func (m *MAC) UnmarshalText(text []byte) error {
	mac, err := net.ParseMAC(trim(text))
	if err != nil || len(mac) != len(m.Bytes) {
		return fmt.Errorf("%q is not a MAC address such as \"00:00:5e:00:53:01\"", text)
	}
	m.Bytes = [6]byte(mac)
	return nil
}

// A Listen is an IP address, which may be empty, and a port.
type Listen string

// UnmarshalText checks the form, not whether the address can be bound.
func (l *Listen) UnmarshalText(text []byte) error {
	s := strings.ToLower(trim(text))
	host, port, err := net.SplitHostPort(s)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || host != "" && host != "localhost" && net.ParseIP(host) == nil {
		return fmt.Errorf("%q is not an address and port such as \"127.0.0.1:8479\"", text)
	}
	*l = Listen(s)
	return nil
}

// A Time is a date and time, quoted or not. Without a zone it is UTC.
type Time struct{ time.Time }

// UnmarshalText reads RFC 3339 and its usual short forms.
func (t *Time) UnmarshalText(text []byte) (err error) {
	s := strings.Replace(strings.ToUpper(trim(text)), " ", "T", 1)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t.Time, err = time.Parse(layout, s); err == nil {
			return nil
		}
	}
	return fmt.Errorf("%q is not a time such as 2030-01-31T08:00:00Z", text)
}

// UnmarshalTOML takes TOML's own dates and times, which are not quoted.
func (t *Time) UnmarshalTOML(raw []byte) error { return t.UnmarshalText(bytes.Trim(raw, ` "'`)) }

package config

import (
	"encoding"
	"fmt"
	"net"
	"testing"
	"time"
)

// readsBack wants a value that was accepted to be read again, unchanged, from its usual form.
func readsBack[T any, P interface {
	*T
	encoding.TextUnmarshaler
}](t *testing.T, text []byte, write func(T) string) {
	var first, second T
	if P(&first).UnmarshalText(text) != nil {
		return
	}
	if err := P(&second).UnmarshalText([]byte(write(first))); err != nil || write(first) != write(second) {
		t.Fatalf("%q read as the %T %s, and that as %s (%v)", text, first, write(first), write(second), err)
	}
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{"AS64496", "1.10", "1 h 5M", "::ffff:192.0.2.1", "2001:db8::/32", "0000.5e00.5301", "[::1]:80", "2030-01-31 08:00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		readsBack(t, text, func(a ASN) string { return fmt.Sprintf("as%d.%d", a>>16, a&0xffff) })
		readsBack(t, text, Duration.String)
		readsBack(t, text, Addr.String)
		readsBack(t, text, Prefix.String)
		readsBack(t, text, func(m MAC) string { return net.HardwareAddr(m.Bytes[:]).String() })
		readsBack(t, text, func(l Listen) string { return string(l) })
		readsBack(t, text, func(at Time) string { return at.Format(time.RFC3339Nano) })
	})
}

package sixpack

import (
	"testing"

	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

func FuzzValues(f *testing.F) {
	for _, seed := range []string{" 192.0.2.1", "[2001:db8::1]:179", "2001:DB8::/32", "_64500_", pki.Pin{1}.String()} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		_, _ = new(endpoint).UnmarshalText(text), new(policy.PathExpression).UnmarshalText(text)
		var prefix policy.Prefix
		if prefix.UnmarshalText(text) == nil && (!prefix.IsValid() || prefix.Prefix != prefix.Masked()) {
			t.Errorf("%q reads as %v", text, prefix)
		}
		var pin, again pki.Pin
		if pin.UnmarshalText(text) == nil && (again.UnmarshalText([]byte(pin.String())) != nil || again != pin) {
			t.Errorf("%q reads as %v, and then as %v", text, pin, again)
		}
	})
}

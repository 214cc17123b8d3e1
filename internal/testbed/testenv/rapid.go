package testenv

import (
	"flag"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

// setRapidFlags leaves alone what the command line gives.
var setRapidFlags = sync.OnceFunc(func() {
	values := map[string]string{"rapid.seed": "1"}
	if testing.Short() {
		// rapid then divides these by five and by two. Tests that count their
		// cases need the same ones as in a full run.
		values["rapid.checks"], values["rapid.steps"] = "500", "60"
	}
	for name, value := range values {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			_ = f.Value.Set(value) // each is a number
		}
	}
})

// Property runs a property test from a fixed seed, unless -rapid.seed gives another.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	setRapidFlags()
	rapid.Check(t, property)
}

package link

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestACopiedStatementIsNoIdentity(t *testing.T) {
	key := sign.Generate(1)
	theirs, thief := testenv.Must(NewIdentity(key)).identity.TLS().Leaf, testenv.Must(NewIdentity(sign.Generate(1))).identity.TLS().Leaf
	if asn, err := Signer(sign.RingOf(key), theirs); asn != 1 || err != nil {
		t.Error(asn, err)
	}
	thief.Subject = theirs.Subject
	if _, err := Signer(sign.RingOf(key), thief); err == nil {
		t.Error("it passed")
	}
}

func FuzzFrame(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x00\x04\x1b[2J"))
	f.Add([]byte("\x11\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		frame, err := readFrame(bytes.NewReader(data), MaxGreeting)
		if refusal, _ := errors.AsType[Refused](err); len(frame.Body) > MaxGreeting || strings.ContainsAny(string(refusal), "\x1b\n") {
			t.Errorf("%v, %q", frame, err)
		}
	})
}

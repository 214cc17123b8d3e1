package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"strings"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestAPinAcceptsOnlyItsAuthoritysServers(t *testing.T) {
	ca, foreign := Must(NewAuthority("ca", time.Hour)), Must(NewAuthority("ca", time.Hour))
	chain := func(leaf, last *Identity) []*x509.Certificate {
		return []*x509.Certificate{leaf.certificate, last.certificate}
	}
	Check(t, ca.Pin().Verify(chain(Must(ca.IssueHost("any.example", time.Hour)), ca)))
	for name, sent := range map[string][]*x509.Certificate{
		"nothing":                    nil,
		"another authority":          chain(Must(foreign.IssueHost("any.example", time.Hour)), foreign),
		"our certificate, tacked on": chain(Must(foreign.IssueHost("any.example", time.Hour)), ca),
		"an enrolled client":         chain(Must(ca.IssueClient("any.example", time.Hour)), ca),
		"an expired server":          chain(Must(ca.IssueHost("any.example", -time.Minute)), ca),
	} {
		if ca.Pin().Verify(sent) == nil {
			t.Errorf("accepted %s", name)
		}
	}
}

func TestARequestBecomesAnIdentity(t *testing.T) {
	ca, key := Must(NewAuthority("ca", time.Hour)), Must(NewKey())
	chain := Must(ca.Certify(Must(ParseRequest(Must(NewRequest(key)))), "alice", "e1", 90*time.Hour))
	id := Must(parseBundle(Must(Must(Adopt(key, chain, ca.Pin())).Bundle())))
	if s := id.certificate.Subject; s.CommonName != "alice" || s.SerialNumber != "e1" || id.certificate.IsCA || time.Until(id.RenewAt()).Round(time.Hour) != 30*time.Hour {
		t.Errorf("%v, to be renewed at %v", s, id.RenewAt())
	}
	if _, err := Adopt(Must(NewKey()), chain, ca.Pin()); err == nil {
		t.Error("adopted another key's certificate")
	}
	if _, err := Adopt(key, chain, Pin{}); err == nil {
		t.Error("adopted another authority's certificate")
	}
	if _, err := ParseRequest(Must(NewRequest(Must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader))))); err == nil || !strings.Contains(err.Error(), "P-256") {
		t.Errorf("a costly key: %v", err)
	}
}

func FuzzParseRequest(f *testing.F) {
	ca := Must(NewAuthority("ca", time.Hour))
	f.Add(Must(NewRequest(Must(NewKey()))))
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := ParseRequest(text); err == nil {
			_, err = ca.Certify(r, "alice", "e1", time.Hour)
			Check(t, err)
		}
	})
}

func FuzzParseBundle(f *testing.F) {
	f.Add(Must(Must(Must(NewAuthority("ca", time.Hour)).IssueClient("alice", time.Hour)).Bundle()))
	f.Fuzz(func(t *testing.T, text []byte) {
		if id, err := parseBundle(text); err == nil && Must(parseBundle(Must(id.Bundle()))).Pin() != id.Pin() {
			t.Fatal("the pin changed")
		}
	})
}

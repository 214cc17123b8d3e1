package sign

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestOnlyTheSignedBytesOpen(t *testing.T) {
	old, key, other := Generate(1), Generate(1), Generate(3)
	s := key.Sign("a", []byte("body"))
	for _, keys := range []Opener{RingOf(old, key, other), &Memo{Keys: RingOf(old, key, other)}} {
		for range 2 {
			if signer, body, err := keys.Open("a", s); signer != 1 || string(body) != "body" || err != nil {
				t.Fatalf("opened %d, %q, %v", signer, body, err)
			}
			if _, _, err := keys.Open("b", s); !errors.Is(err, ErrSignature) {
				t.Errorf("in another domain: %v", err)
			}
		}
		for i := range s {
			altered := bytes.Clone(s)
			altered[i] ^= 2
			for _, bad := range []Signed{altered, s[:i]} {
				if _, _, err := keys.Open("a", bad); err == nil {
					t.Errorf("it opens when changed or cut at byte %d", i)
				}
			}
		}
	}
	if _, _, err := RingOf(other).Open("a", s); !errors.Is(err, ErrUnknownSigner) {
		t.Errorf("without the key: %v", err)
	}
}

func TestKeyFiles(t *testing.T) {
	dir, key := t.TempDir(), Generate(64500)
	private, public, err := key.Save(dir)
	Check(t, err)
	if mode := Must(os.Stat(private)).Mode().Perm(); mode != 0o600 {
		t.Errorf("the private key has mode %o", mode)
	}
	if _, _, err := Generate(64500).Save(dir); err == nil {
		t.Error("a key was replaced")
	}
	mailed := filepath.Join(t.TempDir(), "mailed")
	Check(t, os.WriteFile(mailed, []byte("\ufeff# ours\r\n "+strings.Replace(key.PublicLine(), "AS64500 ", "as64500\r\n", 1)), 0o600))
	for _, path := range []string{dir, public, mailed} {
		if _, _, err := Must(LoadRing(path)).Open("a", Must(LoadKey(private)).Sign("a", nil)); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	}
	secret := strings.Fields(string(Must(os.ReadFile(private))))[2]
	if _, err := LoadRing(private); err == nil || !strings.Contains(err.Error(), "give the .pub") || strings.Contains(fmt.Sprint(err, key), secret[:8]) {
		t.Errorf("a private key as a public one: %v", err)
	}
	if _, err := LoadKey(public); err == nil || !strings.Contains(err.Error(), "give the .key") {
		t.Errorf("a public key as a private one: %v", err)
	}
}

func FuzzKeyText(f *testing.F) {
	key := FromSeed(1, [32]byte{})
	f.Add(key.PublicLine())
	f.Fuzz(func(t *testing.T, text string) {
		r := Ring{}
		if r.AddText(text) == nil && len(r) == 0 {
			t.Fatal("no key, and no error")
		}
		_, _, _ = r.Open("a", key.Sign("a", nil)) // it panics on a key of the wrong size
	})
}

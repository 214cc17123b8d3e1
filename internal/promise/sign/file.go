package sign

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const (
	publicWord  = "routeproof-spider-public-v1"
	privateWord = "routeproof-spider-private-v1"
)

func line(word string, asn uint32, key []byte) string {
	return fmt.Sprintf("%s AS%d %s\n", word, asn, base64.StdEncoding.EncodeToString(key))
}

// PublicLine is the public key as the line of text that neighbours are given.
func (k *Key) PublicLine() string { return line(publicWord, k.ASN, k.Public()) }

// Save writes ASn.key and ASn.pub in dir. It never replaces a private key.
func (k *Key) Save(dir string) (private, public string, err error) {
	base := filepath.Join(dir, fmt.Sprintf("AS%d", k.ASN))
	private, public = base+".key", base+".pub"
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", "", err
	}
	err = pki.CreateKeyFile(private, []byte(line(privateWord, k.ASN, k.private.Seed())), 0o600)
	if errors.Is(err, fs.ErrExist) {
		return "", "", config.Errorf("%s exists, and a key is never replaced; move it away, or give another folder", private)
	} else if err != nil {
		return "", "", err
	}
	if err := os.WriteFile(public, []byte(k.PublicLine()), 0o644); err != nil {
		return "", "", errors.Join(err, os.Remove(private))
	}
	return private, public, nil
}

// parse reads the keys of one kind. They may be wrapped over lines, as mail does.
// Its errors never quote the text.
func parse(text, word string, each func(asn uint32, key [32]byte)) error {
	var fields []string
	for l := range strings.Lines(text) {
		l, _, _ = strings.Cut(l, "#")
		fields = append(fields, strings.Fields(l)...)
	}
	if len(fields) == 0 {
		return errors.New("it holds no key; make one with \"routeproof spider keygen\"")
	}
	for n := 1; len(fields) > 0; n, fields = n+1, fields[3:] {
		switch first := strings.ToLower(fields[0]); {
		case first == privateWord && word == publicWord:
			return errors.New("it holds a private key; give the .pub file")
		case first == publicWord && word == privateWord:
			return errors.New("it holds a public key; give the .key file")
		case first != word || len(fields) < 3:
			return fmt.Errorf("key %d is not of the form \"%s AS64496 BASE64\"; copy it again", n, word)
		}
		var asn config.ASN
		key, err := base64.StdEncoding.DecodeString(fields[2])
		if asn.UnmarshalText([]byte(fields[1])) != nil || err != nil || len(key) != 32 {
			return fmt.Errorf("key %d is damaged; copy it again", n)
		}
		each(uint32(asn), [32]byte(key))
	}
	return nil
}

func read(path, word string, each func(uint32, [32]byte)) error {
	text, err := config.ReadText(path)
	if err != nil {
		return err
	}
	if err := parse(string(text), word, each); err != nil {
		return config.Errorf("%s: %w", path, err)
	}
	return nil
}

// LoadKey reads a private key.
func LoadKey(path string) (*Key, error) {
	var keys []*Key
	if err := read(path, privateWord, func(asn uint32, seed [32]byte) { keys = append(keys, FromSeed(asn, seed)) }); err != nil {
		return nil, err
	}
	if len(keys) > 1 {
		return nil, config.Errorf("%s holds %d private keys; keep one in a file", path, len(keys))
	}
	return keys[0], nil
}

func (r Ring) add(asn uint32, key [32]byte) { r[asn] = append(r[asn], ed25519.PublicKey(key[:])) }

// AddText adds the public keys in text, which holds what PublicLine returns.
func (r Ring) AddText(text string) error { return parse(text, publicWord, r.add) }

// LoadRing reads public keys from files, and from the .pub files in folders.
func LoadRing(paths ...string) (Ring, error) {
	r := Ring{}
	for _, path := range paths {
		files := []string{path}
		if entries, err := os.ReadDir(path); err == nil {
			files = nil
			for _, e := range entries {
				if strings.EqualFold(filepath.Ext(e.Name()), ".pub") && !strings.HasPrefix(e.Name(), ".") {
					files = append(files, filepath.Join(path, e.Name()))
				}
			}
			if files == nil {
				return nil, config.Errorf("%s holds no .pub file; put the networks' public keys there", path)
			}
		}
		for _, file := range files {
			if err := read(file, publicWord, r.add); err != nil {
				return nil, err
			}
		}
	}
	return r, nil
}

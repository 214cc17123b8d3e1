package recorder

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// The folders under state_dir.
const (
	logDir        = "log"
	evidenceDir   = "evidence"
	rosterDir     = "neighbors"
	invitationDir = "invitations"
	storedFormat  = 1
)

func (cfg *Config) path(parts ...string) string {
	return filepath.Join(cfg.stateDir, filepath.Join(parts...))
}

// A Card is how to reach a network's recorder, and how to know it.
type Card struct {
	Format    int    `json:"format"`
	ASN       uint32 `json:"asn"`
	Address   string `json:"address"`
	PublicKey string `json:"public_key"`
}

// ringOf reads public keys that must all be one network's.
func ringOf(asn uint32, text string) (sign.Ring, error) {
	ring := sign.Ring{}
	if err := ring.AddText(text); err != nil {
		return nil, err
	} else if len(ring) != 1 || ring[asn] == nil {
		return nil, fmt.Errorf("it is not the key of AS%d; ask that network for the line in its .pub file", asn)
	}
	return ring, nil
}

func (c Card) check() (sign.Ring, error) {
	if c.Format != storedFormat {
		return nil, fmt.Errorf("it has format %d, and this build reads format %d; upgrade routeproof", c.Format, storedFormat)
	} else if _, ok := withPort(c.Address); !ok {
		return nil, errors.New("its address is malformed")
	}
	return ringOf(c.ASN, c.PublicKey)
}

func store[T any](path string, v T) error {
	data, err := json.Marshal(v)
	if err == nil {
		err = statedir.Mkdir(filepath.Dir(path))
	}
	if err == nil {
		err = statedir.WriteFile(path, append(data, '\n'))
	}
	return stateError(err)
}

func load[T any](path string) (v T, err error) {
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &v)
	}
	return v, err
}

func stateError(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this with sudo, or choose another state_dir", err)
	}
	return err
}

func (cfg *Config) cardPath(asn uint32) string {
	return cfg.path(rosterDir, fmt.Sprintf("AS%d.json", asn))
}

// keyPathOf is a copy of the card's key, where --keys can read it.
func (cfg *Config) keyPathOf(asn uint32) string {
	return cfg.path(rosterDir, fmt.Sprintf("AS%d.pub", asn))
}

func (cfg *Config) storeCard(c Card) error {
	if err := store(cfg.cardPath(c.ASN), c); err != nil {
		return err
	}
	return statedir.WriteFile(cfg.keyPathOf(c.ASN), []byte(c.PublicKey))
}

// roster returns the enrolled neighbours, with the configuration's changes and additions.
func (cfg *Config) roster() (cards map[uint32]Card, problems error) {
	cards = map[uint32]Card{}
	entries, _ := os.ReadDir(cfg.path(rosterDir)) // nobody has enrolled
	for _, e := range entries {
		if path := cfg.path(rosterDir, e.Name()); filepath.Ext(path) == ".json" {
			card, err := load[Card](path)
			if err == nil {
				_, err = card.check()
			}
			if err != nil {
				problems = errors.Join(problems, fmt.Errorf("%s cannot be used: %w; remove it, and enrol that neighbour again", path, err))
				continue
			}
			cards[card.ASN] = card
		}
	}
	for asn, n := range cfg.neighbours {
		card := Card{storedFormat, asn, cmp.Or(string(n.Address), cards[asn].Address), cmp.Or(string(n.PublicKey), cards[asn].PublicKey)}
		if card.PublicKey != "" {
			cards[asn] = card
		}
	}
	return cards, problems
}

// key reads the network's key. The default one is made on first use.
func (cfg *Config) key() (*sign.Key, error) {
	if _, err := os.Stat(cfg.keyPath); errors.Is(err, fs.ErrNotExist) && cfg.Key == "" {
		if err := cfg.makeKey(); err != nil {
			return nil, stateError(err)
		}
	} else if errors.Is(err, fs.ErrPermission) {
		return nil, stateError(err)
	}
	key, err := sign.LoadKey(cfg.keyPath)
	if err == nil && key.ASN != uint32(cfg.ASN) {
		return nil, config.Errorf("%s is %s, and asn is %d; correct one", cfg.keyPath, key, cfg.ASN)
	}
	return key, err
}

// makeKey links a whole file into place, so that of two that race, both use one key.
func (cfg *Config) makeKey() error {
	if err := statedir.Mkdir(cfg.stateDir); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(cfg.stateDir, "key")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	key := sign.Generate(uint32(cfg.ASN))
	private, public, err := key.Save(dir)
	if err != nil {
		return err
	}
	text, err := os.ReadFile(private)
	owned := dir + ".new" // statedir gives it to the service's user
	if err == nil {
		err = statedir.WriteFile(owned, text)
	}
	if err != nil {
		return err
	}
	defer os.Remove(owned)
	if err := os.Link(owned, cfg.keyPath); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return statedir.WriteFile(cfg.path(filepath.Base(public)), []byte(key.PublicLine()))
}

// Revoke forgets an enrolled neighbour, and any invitation to it.
func Revoke(cfg *Config, asn uint32) error {
	if cfg.neighbours[asn].PublicKey != "" {
		return config.Errorf("AS%d has a public_key in the configuration; remove it there, and reload", asn)
	}
	_ = os.Remove(cfg.keyPathOf(asn)) // only the card counts
	card, invitation := os.Remove(cfg.cardPath(asn)), os.Remove(cfg.invitationPath(asn))
	if errors.Is(card, fs.ErrNotExist) && errors.Is(invitation, fs.ErrNotExist) {
		return config.Errorf("AS%d is neither enrolled nor invited; \"routeproof spider status\" lists the neighbours", asn)
	} else if errors.Is(card, fs.ErrNotExist) {
		return stateError(invitation)
	}
	return stateError(card)
}

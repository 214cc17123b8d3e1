// Package roster keeps who a recorder knows: its own key, the cards of its neighbours, and
// the invitations by which they enrol. All of it is in files, which commands change while the recorder runs.
package roster

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const (
	// DefaultPort is where a recorder listens for others.
	DefaultPort = "8179"
	// The folders under Roster.Dir.
	rosterDir     = "neighbors"
	invitationDir = "invitations"
	storedFormat  = 1
)

// A Roster is one network's.
type Roster struct {
	ASN uint32
	// Dir is state_dir, and Address where neighbours reach this recorder.
	Dir, Address string
	// MakesKey says that a missing KeyPath is made.
	KeyPath  string
	MakesKey bool
	// Configured has the addresses and keys that replace or stand in for enrolled ones.
	Configured map[uint32]Card
	PointOf    func(asn uint32) string
}

func (r Roster) path(parts ...string) string {
	return filepath.Join(r.Dir, filepath.Join(parts...))
}

// A Card is how to reach a network's recorder, and how to know it.
type Card struct {
	Format    int    `json:"format"`
	ASN       uint32 `json:"asn"`
	Address   string `json:"address"`
	PublicKey string `json:"public_key"`
}

// RingOf reads public keys that must all be one network's.
func RingOf(asn uint32, text string) (sign.Ring, error) {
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
	} else if _, ok := WithPort(c.Address); !ok {
		return nil, errors.New("its address is malformed")
	}
	return RingOf(c.ASN, c.PublicKey)
}

// Name matches a host name, or an interconnection point.
var Name = regexp.MustCompile(`^[A-Za-z0-9._-]+$`)

// WithPort completes a host or address, and reports whether it is one.
func WithPort(address string) (string, bool) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = address, DefaultPort
	}
	_, notIP := netip.ParseAddr(host)
	n, err := strconv.ParseUint(port, 10, 16)
	address = net.JoinHostPort(host, port)
	return address, err == nil && n > 0 && len(address) <= pki.MaxTokenAddress && (notIP == nil && net.ParseIP(host) != nil || Name.MatchString(host))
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

func (r Roster) cardPath(asn uint32) string {
	return r.path(rosterDir, fmt.Sprintf("AS%d.json", asn))
}

// publicKeyPath is a copy of the card's key, where --keys can read it.
func (r Roster) publicKeyPath(asn uint32) string {
	return r.path(rosterDir, fmt.Sprintf("AS%d.pub", asn))
}

func (r Roster) storeCard(c Card) error {
	if err := store(r.cardPath(c.ASN), c); err != nil {
		return err
	}
	return statedir.WriteFile(r.publicKeyPath(c.ASN), []byte(c.PublicKey))
}

// Cards returns the enrolled neighbours, with the configuration's changes and additions.
func (r Roster) Cards() (cards map[uint32]Card, problems error) {
	cards = map[uint32]Card{}
	entries, _ := os.ReadDir(r.path(rosterDir)) // nobody has enrolled
	for _, e := range entries {
		if path := r.path(rosterDir, e.Name()); filepath.Ext(path) == ".json" {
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
	for asn, n := range r.Configured {
		card := Card{storedFormat, asn, cmp.Or(n.Address, cards[asn].Address), cmp.Or(n.PublicKey, cards[asn].PublicKey)}
		if card.PublicKey != "" {
			cards[asn] = card
		}
	}
	return cards, problems
}

// Revoke forgets an enrolled neighbour, and any invitation to it.
func (r Roster) Revoke(asn uint32) error {
	if r.Configured[asn].PublicKey != "" {
		return config.Errorf("AS%d has a public_key in the configuration; remove it there, and reload", asn)
	}
	_ = os.Remove(r.publicKeyPath(asn)) // only the card counts
	card, invitation := os.Remove(r.cardPath(asn)), os.Remove(r.invitationPath(asn))
	if errors.Is(card, fs.ErrNotExist) && errors.Is(invitation, fs.ErrNotExist) {
		return config.Errorf("AS%d is neither enrolled nor invited; \"routeproof spider status\" lists the neighbours", asn)
	} else if errors.Is(card, fs.ErrNotExist) {
		return stateError(invitation)
	}
	return stateError(card)
}

// Ring returns the keys that count. It prefers an enrolled key to one among others.
func Ring(key *sign.Key, cards map[uint32]Card, others sign.Ring) sign.Ring {
	ring := sign.Ring{}
	maps.Copy(ring, others)
	for asn, card := range cards {
		enrolled, _ := card.check() // Cards has checked it
		ring[asn] = enrolled[asn]
	}
	ring[key.ASN] = sign.RingOf(key)[key.ASN]
	return ring
}

// Modified is when a card was last stored or removed, as finely as the file system tells.
func (r Roster) Modified() (time.Time, error) {
	info, err := os.Stat(r.path(rosterDir))
	if err != nil {
		return time.Time{}, err
	}
	return info.ModTime(), nil
}

// Key reads the network's key. The default one is made on first use.
func (r Roster) Key() (*sign.Key, error) {
	if _, err := os.Stat(r.KeyPath); errors.Is(err, fs.ErrNotExist) && r.MakesKey {
		if err := r.makeKey(); err != nil {
			return nil, stateError(err)
		}
	} else if errors.Is(err, fs.ErrPermission) {
		return nil, stateError(err)
	}
	key, err := sign.LoadKey(r.KeyPath)
	if err == nil && key.ASN != r.ASN {
		return nil, config.Errorf("%s is %s, and asn is %d; correct one", r.KeyPath, key, r.ASN)
	}
	return key, err
}

// makeKey links a whole file into place, so that of two that race, both use one key.
func (r Roster) makeKey() error {
	if err := statedir.Mkdir(r.Dir); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(r.Dir, "key")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	key := sign.Generate(r.ASN)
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
	if err := os.Link(owned, r.KeyPath); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return statedir.WriteFile(r.path(filepath.Base(public)), []byte(key.PublicLine()))
}

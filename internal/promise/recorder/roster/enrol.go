package roster

import (
	"context"
	"crypto/subtle"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const (
	tokenPurpose = "spider"
	// MaxInvitationLife is the limit on how long a token is valid.
	MaxInvitationLife = 30 * 24 * time.Hour
	enrolTimeout      = 15 * time.Second
)

// An invitation is what its issuer keeps. A neighbour has one at a time.
type invitation struct {
	Format  int       `json:"format"`
	Hash    []byte    `json:"hash"`
	Expires time.Time `json:"expires"`
	// UsedBy is the key that enrolled. Only it may ask again, as when the answer was lost.
	UsedBy string `json:"used_by,omitempty"`
}

// An application is the body of an Enrol frame.
type application struct {
	Card
	Point  string     `json:"point"`
	Secret pki.Secret `json:"secret"`
}

func (r Roster) invitationPath(asn uint32) string {
	return r.path(invitationDir, fmt.Sprintf("AS%d.json", asn))
}

// self returns this recorder's card and identity.
func (r Roster) self() (Card, *link.Identity, error) {
	if r.Address == "" {
		return Card{}, nil, config.Errorf("address is missing from the configuration; give where neighbours can reach this recorder, such as \"spider.example.net\"")
	}
	key, err := r.Key()
	if err != nil {
		return Card{}, nil, err
	}
	id, err := link.NewIdentity(key)
	return Card{storedFormat, key.ASN, r.Address, key.PublicLine()}, id, err
}

// Invite returns a token with which one network can enrol, once. It replaces any
// earlier one for that network.
func (r Roster) Invite(now time.Time, asn uint32, validFor time.Duration) (pki.Token, error) {
	if asn == r.ASN {
		return pki.Token{}, config.Errorf("AS%d is this network; give the neighbour's AS number", asn)
	} else if validFor <= 0 || validFor > MaxInvitationLife {
		return pki.Token{}, config.Errorf("a token cannot be valid for %v; give up to %v", validFor, MaxInvitationLife)
	}
	card, id, err := r.self()
	if err != nil {
		return pki.Token{}, err
	}
	t := pki.Token{Purpose: tokenPurpose, ASN: card.ASN, Address: card.Address, Pin: id.Pin, Secret: pki.NewSecret(), Expires: now.Add(validFor)}
	hash := t.Secret.Hash()
	return t, store(r.invitationPath(asn), invitation{Format: storedFormat, Hash: hash[:], Expires: t.Expires})
}

// Enrol exchanges cards with the recorder that issued a token, which must be running.
func (r Roster) Enrol(ctx context.Context, t pki.Token) (Card, error) {
	if t.Purpose != tokenPurpose {
		return Card{}, config.Errorf("this token is for a %s, not a recorder; use \"routeproof enroll\", or ask for one from \"routeproof spider invite\"", t.Purpose)
	} else if t.ASN == r.ASN {
		return Card{}, config.Errorf("this token is from this network; give it to the neighbour, who enrols with it")
	}
	own, id, err := r.self()
	if err != nil {
		return Card{}, err
	}
	card, err := apply(ctx, id, t, application{own, r.PointOf(t.ASN), t.Secret})
	if _, refused := errors.AsType[link.Refused](err); refused {
		return Card{}, fmt.Errorf("AS%d refuses the token; %w", t.ASN, err)
	} else if err != nil {
		return Card{}, fmt.Errorf("enrol with AS%d: %w; check that its recorder runs, and that no firewall is in the way", t.ASN, err)
	}
	return card, r.storeCard(card)
}

func apply(ctx context.Context, id *link.Identity, t pki.Token, a application) (card Card, err error) {
	ctx, cancel := context.WithTimeout(ctx, enrolTimeout)
	defer cancel()
	conn, err := id.Dial(ctx, t.Address, new(link.Traffic), func(c *x509.Certificate) error {
		if pki.PinOf(c) != t.Pin {
			return pki.ErrWrongPin
		}
		return nil
	})
	if err != nil {
		return card, err
	}
	defer conn.Close()
	body, err := json.Marshal(a)
	if err != nil {
		return card, err
	}
	if err := conn.Send(link.Frame{Kind: link.Enrol, Body: body}); err != nil {
		return card, err
	}
	reply, err := conn.Expect(link.End)
	if err == nil {
		err = json.Unmarshal(reply.Body, &card)
	}
	if card.ASN, card.Address = t.ASN, t.Address; err == nil {
		err = card.vouchesFor(conn.Certificate)
	}
	return card, err
}

func (c Card) vouchesFor(certificate *x509.Certificate) error {
	ring, err := c.check()
	if err == nil {
		_, err = link.Signer(ring, certificate)
	}
	return err
}

// Admit answers a stranger's Enrol frame, and so tells one without a good secret nothing.
// Calls must not overlap.
func (r Roster) Admit(now time.Time, key *sign.Key, stranger *x509.Certificate, body []byte, log *slog.Logger) (reply []byte, err error) {
	refused := errors.New("the token is used, expired, replaced, or for another AS; ask for a new one")
	var a application
	if json.Unmarshal(body, &a) != nil || a.vouchesFor(stranger) != nil {
		return nil, errors.New("the application is malformed")
	}
	in, err := load[invitation](r.invitationPath(a.ASN))
	if hash := a.Secret.Hash(); err != nil || in.Format != storedFormat || subtle.ConstantTimeCompare(in.Hash, hash[:]) != 1 ||
		now.After(in.Expires) || in.UsedBy != "" && in.UsedBy != a.PublicKey {
		return nil, refused
	}
	if point := r.PointOf(a.ASN); a.Point != point {
		return nil, fmt.Errorf("your point is %q and ours is %q; set point to that, and enrol again", link.Printable([]byte(a.Point)), point)
	}
	in.UsedBy = a.PublicKey
	if err := errors.Join(store(r.invitationPath(a.ASN), in), r.storeCard(a.Card)); err != nil {
		log.Error("store an enrolment", "error", err.Error())
		return nil, errors.New("it could not be stored; try again")
	}
	log.Info("enrolled", "neighbor", a.ASN, "address", a.Address)
	return json.Marshal(Card{storedFormat, r.ASN, r.Address, key.PublicLine()})
}

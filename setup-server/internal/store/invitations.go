package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// rememberInvitations is how long after its expiry a token is still told why it fails.
const rememberInvitations = 7 * 24 * time.Hour

const errUnknownToken = Refusal("the token is unknown here, or has been replaced or revoked; ask the portal's operator for a new invitation")

// hash is all that is stored of a token, a password or a session.
func hash(s pki.Secret) []byte {
	h := s.Hash()
	return h[:]
}

// An Invitation lets its bearer become an account's router, or with Web its user in a browser.
type Invitation struct {
	Account string
	Web     bool
	Secret  pki.Secret
	Expires time.Time
}

// Invite stores an invitation in place of the account's last of that kind. shape
// fills in the account, whose Role is empty if it is new, or refuses to.
func (s *Store) Invite(ctx context.Context, by Actor, in Invitation, shape func(*Account) error) (a Account, err error) {
	err = s.write(ctx, func(tx *tx) error {
		a = tx.account(in.Account)
		a.Name = in.Account
		if err := shape(&a); err != nil {
			return Refusal(err.Error())
		}
		if a.State != portal.Active {
			a.State = portal.Invited
		}
		tx.save(a)
		tx.exec(`DELETE FROM invitations WHERE account = $1 AND web = $2`, a.Name, in.Web)
		tx.exec(`INSERT INTO invitations VALUES ($1, $2, $3, $4, NULL)`, hash(in.Secret), a.Name, in.Web, in.Expires.Unix())
		kind := map[bool]string{false: "router", true: "browser"}[in.Web]
		tx.audit(by, "invite", a.Name, fmt.Sprintf("for a %s until %s: %s", kind, in.Expires.UTC().Format(time.RFC3339), describe(a)))
		return nil
	})
	return a, err
}

// knows reports whether a token was ever issued, without troubling the writer.
func (s *Store) knows(ctx context.Context, token pki.Secret) error {
	err := s.reads.QueryRowContext(ctx, `SELECT account FROM invitations WHERE hash = $1`, hash(token)).Scan(new(string))
	if errors.Is(err, sql.ErrNoRows) {
		return errUnknownToken
	}
	return err
}

// redeem spends a token on user, and reports whether that same user had spent it before.
func (t *tx) redeem(token pki.Secret, web bool, user []byte, now time.Time) (a Account, again bool, err error) {
	var name string
	var expires int64
	var usedBy []byte
	switch {
	case !t.scan(`SELECT account, expires, used_by FROM invitations WHERE hash = $1 AND web = $2`, args{hash(token), web}, &name, &expires, &usedBy):
		return a, false, errUnknownToken
	case usedBy != nil && !bytes.Equal(usedBy, user):
		return a, false, refuse("the token for %s has been used already; if that was not you, tell the portal's operator, who can also make a new one", name)
	case expires <= now.Unix():
		return a, false, refuse("the token for %s expired at %s; ask the portal's operator for a new invitation", name, time.Unix(expires, 0).UTC().Format(time.RFC3339))
	}
	t.exec(`UPDATE invitations SET used_by = $1 WHERE hash = $2`, user, hash(token))
	a = t.account(name)
	a.State = portal.Active
	return a, usedBy != nil, nil
}

// Enroll spends a router's token on a key, which ends the account's earlier
// certificates. The same key may come again, in case the answer was lost.
func (s *Store) Enroll(ctx context.Context, by Actor, token pki.Secret, key pki.Pin, expires time.Time) (a Account, err error) {
	if err := s.knows(ctx, token); err != nil {
		return a, err
	}
	err = s.write(ctx, func(tx *tx) (err error) {
		var again bool
		if a, again, err = tx.redeem(token, false, key[:], by.Now); err != nil {
			return err
		}
		if a.CertificateExpires = expires.UTC().Truncate(time.Second); !again {
			a.Enrolment = rand.Text()
		}
		tx.save(a)
		tx.audit(by, "enroll", a.Name, "key "+key.String())
		return nil
	})
	return a, err
}

// Join spends a browser's token on a password, which ends the account's earlier one and its sessions.
func (s *Store) Join(ctx context.Context, by Actor, token, password pki.Secret) (a Account, err error) {
	if err := s.knows(ctx, token); err != nil {
		return a, err
	}
	err = s.write(ctx, func(tx *tx) (err error) {
		if a, _, err = tx.redeem(token, true, hash(password), by.Now); err != nil {
			return err
		}
		a.password = hash(password)
		tx.save(a)
		tx.exec(`DELETE FROM sessions WHERE account = $1`, a.Name)
		tx.audit(by, "join", a.Name, "")
		return nil
	})
	return a, err
}

package store

import (
	"context"
	"crypto/subtle"
	"time"

	"github.com/routeproof/routeproof/internal/trust/pki"
)

// maxSessions is how many browsers can be signed in to one account.
const maxSessions = 16

// ErrSignIn does not say which of the two is wrong.
const ErrSignIn = Refusal("the account or the password is wrong")

// SignIn starts a session for the account that by names.
func (s *Store) SignIn(ctx context.Context, by Actor, password, session pki.Secret, expires time.Time) error {
	right := func(a Account) bool { return subtle.ConstantTimeCompare(a.password, hash(password)) == 1 }
	// A stranger's guess does not trouble the writer.
	if a, err := s.Account(ctx, by.Name); err != nil {
		return err
	} else if !right(a) {
		return ErrSignIn
	}
	return s.write(ctx, func(tx *tx) error {
		if !right(tx.account(by.Name)) {
			return ErrSignIn
		}
		tx.exec(`DELETE FROM sessions WHERE account = $1 AND hash NOT IN (SELECT hash FROM sessions WHERE account = $1 ORDER BY expires DESC LIMIT $2)`, by.Name, maxSessions-1)
		tx.exec(`INSERT INTO sessions VALUES ($1, $2, $3)`, hash(session), by.Name, expires.Unix())
		tx.audit(by, "sign-in", by.Name, "")
		return nil
	})
}

// Session returns who is signed in, which has no Name if the session is over.
func (s *Store) Session(ctx context.Context, session pki.Secret, now time.Time) (Account, error) {
	return scanAccount(s.reads.QueryRowContext(ctx, selectAccounts+`WHERE name = (SELECT account FROM sessions WHERE hash = $1 AND expires > $2)`, hash(session), now.Unix()).Scan)
}

// SignOut ends a session.
func (s *Store) SignOut(ctx context.Context, by Actor, session pki.Secret) error {
	return s.write(ctx, func(tx *tx) error {
		tx.exec(`DELETE FROM sessions WHERE hash = $1`, hash(session))
		tx.audit(by, "sign-out", by.Name, "")
		return nil
	})
}

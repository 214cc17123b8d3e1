package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

// An Account is one that was invited. Its Secrets are not filled in.
type Account struct {
	portal.Account
	// Enrolment is in each certificate that descends from the latest enrolment, and empty if there is none.
	Enrolment string
	password  []byte // a hash
}

// HasPassword reports whether the account can sign in.
func (a Account) HasPassword() bool { return len(a.password) > 0 }

const selectAccounts = `SELECT name, role, return_prefixes, quota, rate_limit, revoked, enrolment, password, certificate_expires FROM accounts `

// scanAccount returns the zero Account if there is no row.
func scanAccount(scan func(...any) error) (a Account, err error) {
	var prefixes string
	var revoked bool
	var expires int64
	if err := scan(&a.Name, &a.Role, &prefixes, &a.Quota, &a.RateLimit, &revoked, &a.Enrolment, &a.password, &expires); errors.Is(err, sql.ErrNoRows) {
		return Account{}, nil
	} else if err != nil {
		return Account{}, err
	}
	if a.State = portal.Invited; revoked {
		a.State = portal.Revoked
	} else if a.Enrolment != "" || a.HasPassword() {
		a.State = portal.Active
	}
	if expires != 0 {
		a.CertificateExpires = time.Unix(expires, 0).UTC()
	}
	a.ReturnPrefixes, err = portal.ParsePrefixes(prefixes)
	return a, err
}

// Account returns an account, which has no Name if it does not exist.
func (s *Store) Account(ctx context.Context, name string) (Account, error) {
	return scanAccount(s.reads.QueryRowContext(ctx, selectAccounts+`WHERE name = $1`, printable(name)).Scan)
}

func (t *tx) account(name string) (a Account) {
	if t.err == nil {
		a, t.err = scanAccount(t.sql.QueryRowContext(t.ctx, selectAccounts+`WHERE name = $1`, printable(name)).Scan)
	}
	return a
}

func (t *tx) save(a Account) {
	t.exec(`INSERT INTO accounts VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (name) DO UPDATE
		SET return_prefixes = $3, quota = $4, rate_limit = $5, revoked = $6, enrolment = $7, password = $8, certificate_expires = $9`,
		a.Name, a.Role, a.ReturnPrefixes.String(), a.Quota, a.RateLimit, a.State == portal.Revoked, a.Enrolment, a.password, max(0, a.CertificateExpires.Unix()))
}

// Accounts lists them all, or those of one role.
func (s *Store) Accounts(ctx context.Context, role string) (all []Account, err error) {
	err = s.each(ctx, func(rows *sql.Rows) error {
		a, err := scanAccount(rows.Scan)
		all = append(all, a)
		return err
	}, selectAccounts+`WHERE $1 IN ('', role)`, role)
	return all, err
}

// Usage counts the secrets in each account's unexpired grants.
func (s *Store) Usage(ctx context.Context, now time.Time) (map[string]int64, error) {
	usage := map[string]int64{}
	return usage, s.each(ctx, func(rows *sql.Rows) error {
		var name string
		var secrets int64
		err := rows.Scan(&name, &secrets)
		usage[name] = secrets
		return err
	}, `SELECT account, sum(count) FROM grants WHERE expires > $1 GROUP BY account`, now.Unix())
}

func describe(a Account) string {
	if len(a.ReturnPrefixes) == 0 {
		return fmt.Sprintf("%s, %d requests a second", a.Role, a.RateLimit)
	}
	return fmt.Sprintf("%s, %d requests a second, quota %d, replies to %s", a.Role, a.RateLimit, a.Quota, a.ReturnPrefixes)
}

func noSuchAccount(name string) error {
	return refuse("there is no account %.64q; routeproof setup-server accounts lists them", name)
}

// Change lets change alter an account's limits, or refuse to.
func (s *Store) Change(ctx context.Context, by Actor, name string, change func(*Account) error) (a Account, err error) {
	err = s.write(ctx, func(tx *tx) error {
		if a = tx.account(name); a.Name == "" {
			return noSuchAccount(name)
		}
		if err := change(&a); err != nil {
			return Refusal(err.Error())
		}
		tx.save(a)
		tx.audit(by, "set", name, describe(a))
		return nil
	})
	return a, err
}

// Revoke ends an account's certificates, password, sessions and invitations. Its
// grants stay until they expire: a verifier that has not heard goes on using them,
// and would blame the path if they went unanswered.
func (s *Store) Revoke(ctx context.Context, by Actor, name string) (a Account, err error) {
	err = s.write(ctx, func(tx *tx) error {
		if a = tx.account(name); a.Name == "" {
			return noSuchAccount(name)
		}
		a.State, a.Enrolment, a.password, a.CertificateExpires = portal.Revoked, "", nil, time.Time{}
		tx.save(a)
		tx.exec(`DELETE FROM invitations WHERE account = $1`, name)
		tx.exec(`DELETE FROM sessions WHERE account = $1`, name)
		tx.audit(by, "revoke", name, "")
		return nil
	})
	return a, err
}

// Renewed records a new certificate.
func (s *Store) Renewed(ctx context.Context, by Actor, enrolment string, expires time.Time) error {
	return s.write(ctx, func(tx *tx) error {
		tx.exec(`UPDATE accounts SET certificate_expires = $1 WHERE name = $2 AND enrolment = $3`, expires.Unix(), by.Name, enrolment)
		tx.audit(by, "renew", by.Name, "until "+expires.UTC().Format(time.RFC3339))
		return nil
	})
}

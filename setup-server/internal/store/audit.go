package store

import (
	"context"
	"database/sql"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/routeproof/routeproof/internal/trust/portal"
)

// An Actor is who makes a change, from where, and when.
type Actor struct {
	Name, From string
	Now        time.Time
}

// audit is part of the change that it describes, so neither is stored without the other.
func (t *tx) audit(by Actor, action, account, detail string) {
	t.exec(`INSERT INTO audit (time, actor, source, action, account, detail) VALUES ($1, $2, $3, $4, $5, $6)`,
		by.Now.UnixMilli(), printable(by.Name), by.From, action, printable(account), printable(detail))
}

// printable keeps a stranger's text from forging lines or steering a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, text[:min(len(text), 400)])
}

// Note adds an event that changes nothing else.
func (s *Store) Note(ctx context.Context, by Actor, action, account, detail string) error {
	return s.write(ctx, func(tx *tx) error {
		tx.audit(by, action, account, detail)
		return nil
	})
}

// Audit returns the last events, oldest first: all, or those about one account.
func (s *Store) Audit(ctx context.Context, account string, limit int) ([]portal.Event, error) {
	where, values := "", args{limit}
	if account != "" {
		where, values = "WHERE account = $2", args{limit, printable(account)}
	}
	events := []portal.Event{}
	err := s.each(ctx, func(rows *sql.Rows) error {
		var e portal.Event
		var ms int64
		err := rows.Scan(&ms, &e.Actor, &e.From, &e.Action, &e.Account, &e.Detail)
		e.Time = time.UnixMilli(ms).UTC()
		events = append(events, e)
		return err
	}, `SELECT time, actor, source, action, account, detail FROM audit `+where+` ORDER BY serial DESC LIMIT $1`, values...)
	slices.Reverse(events)
	return events, err
}

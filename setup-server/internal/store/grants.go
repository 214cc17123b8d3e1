package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/portal"
	"github.com/routeproof/routeproof/internal/protocol"
)

// MaxGrants is how many unexpired grants one account may hold.
const MaxGrants = 10_000

// ErrQuota means that a grant would take an account past its quota or MaxGrants.
var ErrQuota = errors.New("over quota")

// Issue stores g for an account, and returns it with its generation's random value.
func (s *Store) Issue(ctx context.Context, account string, quota int64, g protocol.Grant, now time.Time) (protocol.Grant, error) {
	err := s.transact(ctx, func(tx *sql.Tx) error {
		var grants, secrets int64
		err := tx.QueryRowContext(ctx, `SELECT count(*), coalesce(sum(count), 0) FROM grants WHERE account = ? AND expires > ?`, account, now.Unix()).Scan(&grants, &secrets)
		if err != nil {
			return err
		}
		if grants >= MaxGrants || secrets+int64(g.Count) > quota {
			return ErrQuota
		}
		fresh := protocol.NewKey()
		err = tx.QueryRowContext(ctx, `INSERT INTO generations VALUES (?, ?) ON CONFLICT DO UPDATE SET random = random RETURNING random`, g.Generation, fresh[:]).Scan(blob(g.Random[:]))
		if err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, `INSERT INTO grants (id, account, version, generation, seed, count, prover, predecessor, return_prefix, expires) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
			g.ID[:], account, g.Version, g.Generation, g.Seed[:], g.Count, g.Prover, g.Predecessor, g.ReturnPrefix.String(), g.Expires.Unix())
		return err
	})
	return g, err
}

// States lists an account's unexpired grants.
func (s *Store) States(ctx context.Context, account string, now time.Time) ([]portal.GrantState, error) {
	rows, err := s.db.QueryContext(ctx, `SELECT id, installed FROM grants WHERE account = ? AND expires > ?`, account, now.Unix())
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	states := []portal.GrantState{}
	for rows.Next() {
		var state portal.GrantState
		if err := rows.Scan(blob(state.ID[:]), &state.Installed); err != nil {
			return nil, err
		}
		states = append(states, state)
	}
	return states, rows.Err()
}

// After returns up to limit unexpired grants past a cursor, and the next cursor.
func (s *Store) After(ctx context.Context, cursor int64, limit int, now time.Time) ([]protocol.Grant, int64, error) {
	rows, err := s.db.QueryContext(ctx, `
		SELECT serial, id, version, generation, random, seed, count, prover, predecessor, return_prefix, expires
		FROM grants JOIN generations ON generation = number
		WHERE serial > ? AND expires > ? ORDER BY serial LIMIT ?`, cursor, now.Unix(), limit)
	if err != nil {
		return nil, 0, err
	}
	defer rows.Close()
	grants := []protocol.Grant{}
	for rows.Next() {
		var g protocol.Grant
		var prefix string
		var expires int64
		err := rows.Scan(&cursor, blob(g.ID[:]), &g.Version, &g.Generation, blob(g.Random[:]), blob(g.Seed[:]), &g.Count, &g.Prover, &g.Predecessor, &prefix, &expires)
		if err == nil {
			g.ReturnPrefix, err = netip.ParsePrefix(prefix)
		}
		if err != nil {
			return nil, 0, err
		}
		g.Expires = time.Unix(expires, 0).UTC()
		grants = append(grants, g)
	}
	return grants, cursor, rows.Err()
}

// MarkInstalled releases the grants up to cursor whose predecessor is among neighbors.
func (s *Store) MarkInstalled(ctx context.Context, cursor int64, neighbors []uint32) error {
	list, err := json.Marshal(neighbors)
	if err != nil {
		return err
	}
	_, err = s.db.ExecContext(ctx, `UPDATE grants SET installed = 1 WHERE NOT installed AND serial <= ? AND predecessor IN (SELECT value FROM json_each(?))`, cursor, string(list))
	return err
}

// EraseExpired deletes expired grants, and generations that have none left.
func (s *Store) EraseExpired(ctx context.Context, now time.Time) error {
	return s.transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `DELETE FROM grants WHERE expires <= ?`, now.Unix())
		if err == nil {
			_, err = tx.ExecContext(ctx, `DELETE FROM generations WHERE number NOT IN (SELECT generation FROM grants)`)
		}
		return err
	})
}

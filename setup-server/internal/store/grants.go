package store

import (
	"context"
	"database/sql"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// MaxGrants is how many unexpired grants one account may hold.
const MaxGrants = 10_000

// ErrQuota means that grants would take an account past its quota or MaxGrants.
const ErrQuota = Refusal("over quota")

func checksum(g protocol.Grant) int64 { return int64(crc32.ChecksumIEEE(portal.AppendGrant(nil, g))) }

// Issue stores grants for the account that by names, all or none, and gives each
// its generation's random value.
func (s *Store) Issue(ctx context.Context, by Actor, quota int64, grants []protocol.Grant) error {
	return s.write(ctx, func(tx *tx) error {
		var held, secrets int64
		tx.scan(`SELECT count(*), coalesce(sum(count), 0) FROM grants WHERE account = $1 AND expires > $2`, args{by.Name, by.Now.Unix()}, &held, &secrets)
		for _, g := range grants {
			held, secrets = held+1, secrets+int64(g.Count)
		}
		if held > MaxGrants || secrets > quota {
			return ErrQuota
		}
		for i := range grants {
			g := &grants[i]
			g.Random = tx.generation(g.Generation)
			// Serials follow the clock, so that a database restored from a backup
			// never numbers a grant below a cursor that a prover already has.
			var serial int64
			tx.scan(`UPDATE portal SET serial = CASE WHEN serial < $1 THEN $1 ELSE serial + 1 END RETURNING serial`, args{by.Now.UnixMicro()}, &serial)
			tx.exec(`INSERT INTO grants (serial, id, account, version, generation, seed, count, prover, predecessor, return_prefix, expires, checksum)
				VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)`,
				serial, g.ID[:], by.Name, g.Version, g.Generation, g.Seed[:], g.Count, g.Prover, g.Predecessor, g.ReturnPrefix.String(), g.Expires.Unix(), checksum(*g))
			tx.audit(by, "grant", by.Name, fmt.Sprintf("%s: %d secrets of generation %d, from AS%d, replies to %s", g.ID, g.Count, g.Generation, g.Predecessor, g.ReturnPrefix))
		}
		return nil
	})
}

// generation returns a generation's random value, and draws it on first use.
func (t *tx) generation(number uint64) (random protocol.Key) {
	if !t.scan(`SELECT random FROM generations WHERE number = $1`, args{number}, blob(random[:])) {
		random = protocol.NewKey()
		t.exec(`INSERT INTO generations VALUES ($1, $2)`, number, random[:])
	}
	return random
}

// Withdraw deletes grants that their holder was never given, and frees their quota.
func (s *Store) Withdraw(ctx context.Context, by Actor, why string, ids []protocol.GrantID) error {
	return s.write(ctx, func(tx *tx) error {
		for _, id := range ids {
			tx.exec(`DELETE FROM grants WHERE id = $1`, id[:])
			tx.audit(by, "withdraw", by.Name, id.String()+": "+why)
		}
		return nil
	})
}

// A Holding is what may be shown of a grant.
type Holding struct {
	portal.GrantState
	Generation         uint64
	Count, Predecessor uint32
	ReturnPrefix       string
	Expires            time.Time
}

// Holdings lists an account's unexpired grants.
func (s *Store) Holdings(ctx context.Context, account string, now time.Time) (all []Holding, err error) {
	err = s.each(ctx, func(rows *sql.Rows) error {
		var h Holding
		var expires int64
		err := rows.Scan(blob(h.ID[:]), &h.Installed, &h.Generation, &h.Count, &h.Predecessor, &h.ReturnPrefix, &expires)
		h.Expires = time.Unix(expires, 0).UTC()
		all = append(all, h)
		return err
	}, `SELECT id, installed, generation, count, predecessor, return_prefix, expires FROM grants WHERE account = $1 AND expires > $2 ORDER BY expires, serial`, account, now.Unix())
	return all, err
}

// A Page is a stretch of the feed.
type Page struct {
	Grants []protocol.Grant
	Cursor int64
	More   bool
	// Damaged counts the grants that failed their checksum. They have been deleted,
	// so their verifiers drop them instead of missing their replies.
	Damaged int
}

// After returns up to limit unexpired grants past a cursor.
func (s *Store) After(ctx context.Context, cursor int64, limit int, now time.Time) (Page, error) {
	page := Page{Grants: []protocol.Grant{}, Cursor: cursor}
	// Read first, so that every grant up to it is there for the query to see.
	var newest int64
	if err := s.reads.QueryRowContext(ctx, `SELECT serial FROM portal`).Scan(&newest); err != nil {
		return page, err
	}
	var damaged []int64
	err := s.each(ctx, func(rows *sql.Rows) error {
		var g protocol.Grant
		var prefix string
		var expires int64
		var sum sql.NullInt64 // format 1 had none
		if err := rows.Scan(&page.Cursor, blob(g.ID[:]), &g.Version, &g.Generation, blob(g.Random[:]), blob(g.Seed[:]), &g.Count, &g.Prover, &g.Predecessor, &prefix, &expires, &sum); err != nil {
			return err
		}
		g.Expires = time.Unix(expires, 0).UTC()
		if g.ReturnPrefix, _ = netip.ParsePrefix(prefix); !g.ReturnPrefix.IsValid() || sum.Valid && sum.Int64 != checksum(g) {
			damaged = append(damaged, page.Cursor)
		} else {
			page.Grants = append(page.Grants, g)
		}
		return nil
	}, `SELECT serial, id, version, generation, random, seed, count, prover, predecessor, return_prefix, expires, checksum
		FROM grants JOIN generations ON generation = number WHERE serial > $1 AND expires > $2 ORDER BY serial LIMIT $3`, cursor, now.Unix(), limit)
	if page.More, page.Damaged = len(page.Grants)+len(damaged) == limit, len(damaged); !page.More {
		page.Cursor = max(page.Cursor, newest)
	}
	if err == nil && len(damaged) > 0 {
		err = s.write(ctx, func(tx *tx) error {
			tx.exec(`DELETE FROM grants WHERE serial IN ` + list(damaged))
			return nil
		})
	}
	return page, err
}

// AnyNeighbor stands for every AS in a list of neighbours.
const AnyNeighbor uint32 = 0

// Released returns the cursor of the newest grant that has been released.
func (s *Store) Released(ctx context.Context) (cursor int64, err error) {
	err = s.reads.QueryRowContext(ctx, `SELECT coalesce(max(serial), 0) FROM grants WHERE installed`).Scan(&cursor)
	return cursor, err
}

// MarkInstalled releases the grants up to cursor whose predecessor is among neighbors.
func (s *Store) MarkInstalled(ctx context.Context, cursor int64, neighbors []uint32) error {
	if len(neighbors) == 0 {
		return nil
	}
	due := ` WHERE NOT installed AND serial <= $1`
	if !slices.Contains(neighbors, AnyNeighbor) {
		due += ` AND predecessor IN ` + list(neighbors)
	}
	var some bool // most heartbeats have nothing to write
	if err := s.reads.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM grants`+due+`)`, cursor).Scan(&some); err != nil || !some {
		return err
	}
	return s.write(ctx, func(tx *tx) error {
		tx.exec(`UPDATE grants SET installed = TRUE`+due, cursor)
		return nil
	})
}

// list writes numbers as SQL, since the two databases have no kind of array in common.
func list[T uint32 | int64](numbers []T) string {
	words := make([]string, len(numbers))
	for i, n := range numbers {
		words[i] = strconv.FormatInt(int64(n), 10)
	}
	return "(" + strings.Join(words, ",") + ")"
}

// Turn prepares the generation after the current one, and erases what has expired:
// grants, past generations, invitations, sessions, and audit events older than keep.
func (s *Store) Turn(ctx context.Context, current uint64, keep time.Duration, now time.Time) error {
	err := s.write(ctx, func(tx *tx) error {
		tx.generation(current)
		tx.generation(current + 1)
		tx.exec(`DELETE FROM grants WHERE expires <= $1`, now.Unix())
		tx.exec(`DELETE FROM generations WHERE number NOT IN ($1, $2) AND NOT EXISTS (SELECT 1 FROM grants WHERE generation = number)`, current, current+1)
		tx.exec(`DELETE FROM invitations WHERE expires <= $1`, now.Add(-rememberInvitations).Unix())
		tx.exec(`DELETE FROM sessions WHERE expires <= $1`, now.Unix())
		tx.exec(`DELETE FROM audit WHERE serial IN (SELECT serial FROM audit WHERE time < $1 LIMIT 20000)`, now.Add(-keep).UnixMilli())
		return nil
	})
	if err != nil {
		return err
	}
	return s.scrub(ctx)
}

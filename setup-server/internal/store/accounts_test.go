package store

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

var limits = portal.Limits{ReturnPrefixes: Must(portal.ParsePrefixes("192.0.2.0/24, 2001:db8::/48")), Quota: 1000, RateLimit: 5}

func invite(t *testing.T, s *Store, name string, web bool) pki.Secret {
	token := pki.NewSecret()
	Must(s.Invite(t.Context(), as("root"), Invitation{name, web, token, now.Add(time.Hour)}, func(a *Account) error {
		a.Role, a.Limits = "verifier", limits
		return nil
	}))
	return token
}

func TestATokenWorksOnceAcrossReplicas(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		ctx, replicas := t.Context(), []*Store{open(), open()}
		s := replicas[0]
		replaced, token := invite(t, s, "alice", false), invite(t, s, "alice", false)
		wantError(t, errorOf(s.Enroll(ctx, as(""), replaced, pki.Pin{}, now)), "has been replaced")
		wantError(t, errorOf(s.Join(ctx, as(""), token, pki.NewSecret())), "unknown here")
		wantError(t, errorOf(s.Enroll(ctx, Actor{Now: now.Add(time.Hour)}, token, pki.Pin{}, now)), "expired at")

		var all sync.WaitGroup
		var winners, winner atomic.Int32
		for i := range 20 {
			all.Go(func() {
				if _, err := replicas[i%2].Enroll(ctx, as(""), token, pki.Pin{byte(i)}, now); err == nil {
					winners.Add(1)
					winner.Store(int32(i))
				} else {
					wantError(t, err, "used already")
				}
			})
		}
		all.Wait()
		a, retry := Must(s.Account(ctx, "alice")), Must(s.Enroll(ctx, as(""), token, pki.Pin{byte(winner.Load())}, now))
		if winners.Load() != 1 || a.State != portal.Active || a.Enrolment == "" || retry.Enrolment != a.Enrolment || fmt.Sprint(a.Limits) != fmt.Sprint(limits) {
			t.Errorf("%d winners: %+v, then %+v", winners.Load(), a, retry)
		}
		if next := Must(s.Enroll(ctx, as(""), invite(t, s, "alice", false), pki.Pin{}, now)); next.Enrolment == a.Enrolment {
			t.Error("a new enrolment must end the old certificates")
		}
	})
}

func TestSessionsEndAndRevocationEndsEverything(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		ctx, s, password := t.Context(), open(), pki.NewSecret()
		Must(s.Join(ctx, as(""), invite(t, s, "alice", true), password))
		invite(t, s, "bob", true)
		for name, guess := range map[string]pki.Secret{"alice": {}, "bob": {}, "nul\x00\xff": password} {
			if err := s.SignIn(ctx, as(name), guess, pki.NewSecret(), now.Add(time.Hour)); !errors.Is(err, ErrSignIn) {
				t.Errorf("%q: %v", name, err)
			}
		}
		var sessions []pki.Secret
		for i := range maxSessions + 1 {
			sessions = append(sessions, pki.NewSecret())
			Check(t, s.SignIn(ctx, as("alice"), password, sessions[i], now.Add(time.Duration(i+1)*time.Hour)))
		}
		who := func(i int, at time.Time) string { return Must(s.Session(ctx, sessions[i], at)).Name + ";" }
		Check(t, s.SignOut(ctx, as("alice"), sessions[2]))
		if got := who(0, now) + who(1, now) + who(1, now.Add(2*time.Hour)) + who(2, now) + who(3, now); got != ";alice;;;alice;" {
			t.Errorf("the oldest, a live, an expired, a closed and a live session: %s", got)
		}

		token := invite(t, s, "alice", false)
		Must(s.Revoke(ctx, as("root"), "alice"))
		wantError(t, errorOf(s.Revoke(ctx, as("root"), "carol")), "no account")
		wantError(t, errorOf(s.Enroll(ctx, as(""), token, pki.Pin{}, now)), "revoked")
		invite(t, s, "alice", false)
		if who(3, now) != ";" || s.SignIn(ctx, as("alice"), password, pki.NewSecret(), now) == nil {
			t.Error("a session or the password outlived the revocation")
		}
	})
}

func TestTheAuditLogHoldsNoControlCharacters(t *testing.T) {
	onBoth(t, func(t *testing.T, open func() *Store) {
		ctx, s := t.Context(), open()
		invite(t, s, "alice", false)
		Check(t, s.Note(ctx, as("x"), "refuse", "bob", "a\nb\x1b[2J\x00\xff"+strings.Repeat("é", 1000)))
		all, bobs := Must(s.Audit(ctx, "", 10)), Must(s.Audit(ctx, "bob", 10))
		if len(all) != 2 || all[0].Action != "invite" || all[0].From != "192.0.2.9" || len(bobs) != 1 || !strings.HasPrefix(bobs[0].Detail, "a?b?[2J?") || len(bobs[0].Detail) > 410 {
			t.Errorf("%+v", all)
		}
	})
}

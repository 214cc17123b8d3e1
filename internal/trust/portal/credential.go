package portal

import (
	"context"
	"crypto"
	"crypto/tls"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const (
	// lookEvery is how often the identity's file is checked for a new enrolment.
	lookEvery = 2 * time.Second
	// renewRetry is the pause after a failed renewal. Certificates last weeks longer.
	renewRetry = 5 * time.Minute
	// WarnBefore is how near its expiry a certificate that is not being renewed needs a person.
	WarnBefore = 14 * 24 * time.Hour
)

// A credential is a client's certificate. One from an enrolment has a path, and renews itself.
type credential struct {
	pair     atomic.Pointer[tls.Certificate]
	identity atomic.Pointer[pki.Identity]
	path     string

	mu            sync.Mutex // held through a renewal
	stamp         pki.Stamp
	looked, tried time.Time
	problem       error
}

func newCredential(pair *tls.Certificate) *credential {
	c := new(credential)
	c.pair.Store(pair)
	return c
}

// loadCredential returns a usable value even with an error.
func loadCredential(path string) (*credential, error) {
	c := newCredential(new(tls.Certificate))
	c.path = path
	return c, c.load()
}

func (c *credential) load() error {
	stamp := pki.StampOf(c.path)
	id, err := pki.LoadBundle(c.path)
	if err == nil {
		c.stamp = stamp
		c.identity.Store(id)
		c.pair.Store(id.TLS())
	}
	return err
}

func (c *credential) pin() (p pki.Pin) {
	if id := c.identity.Load(); id != nil {
		p = id.Pin()
	}
	return p
}

func (c *credential) remedy() string {
	if c.path == "" {
		return "a new cert and key"
	}
	return "a new invitation, and run routeproof enroll"
}

// Expires is when the client's certificate does, or zero if it has none.
func (c *Client) Expires() time.Time {
	if c.Offline() || c.credential.pair.Load().Leaf == nil {
		return time.Time{}
	}
	return c.credential.pair.Load().Leaf.NotAfter
}

// KeepFresh renews an enrolled certificate when that is due, and takes up a new
// enrolment. A daemon calls it before each request; it seldom does anything. It
// returns why the last renewal failed, or that a certificate issued by hand is near its end.
func (c *Client) KeepFresh(ctx context.Context) error {
	cred := c.credential
	cred.mu.Lock()
	defer cred.mu.Unlock()
	if leaf := cred.pair.Load().Leaf; cred.path == "" && leaf != nil && time.Until(leaf.NotAfter) < min(WarnBefore, leaf.NotAfter.Sub(leaf.NotBefore)/4) {
		return fmt.Errorf("our certificate for portal %s expires on %s; ask its operator for a new cert and key", c.url, leaf.NotAfter.Format(time.DateOnly))
	}
	if cred.path == "" || time.Since(cred.looked) < lookEvery {
		return cred.problem
	}
	cred.looked = time.Now()
	// If the file has been damaged or removed, a renewal writes it anew.
	intact := pki.StampOf(cred.path) == cred.stamp
	if !intact && cred.load() == nil {
		intact, cred.problem = true, nil
		c.Close()
	}
	if intact && time.Now().Before(cred.identity.Load().RenewAt()) || cred.problem != nil && time.Since(cred.tried) < renewRetry {
		return cred.problem
	}
	cred.tried, cred.problem = time.Now(), nil
	if err := c.renew(ctx); err != nil {
		cred.problem = fmt.Errorf("renew our certificate, which expires on %s: %w", c.Expires().Format(time.DateOnly), err)
	}
	return cred.problem
}

func (c *Client) renew(ctx context.Context) error {
	cred := c.credential
	before := pki.StampOf(cred.path)
	key, err := pki.NewKey()
	if err != nil {
		return err
	}
	request, err := pki.NewRequest(key)
	if err != nil {
		return err
	}
	answer, err := post[Enrolment](ctx, c, RenewPath, RenewRequest{request})
	if err == nil && pki.StampOf(cred.path) == before { // or else a new enrolment came first
		err = saveIdentity(cred.path, key, answer.Chain, cred.pin())
	}
	if err != nil {
		return err
	}
	defer c.Close() // open connections show the old certificate
	return cred.load()
}

func saveIdentity(path string, key crypto.Signer, chain string, pin pki.Pin) error {
	id, err := pki.Adopt(key, chain, pin)
	if err != nil {
		return fmt.Errorf("the portal sent a certificate that cannot be used (%w); tell its operator", err)
	}
	data, err := id.Bundle()
	if err == nil {
		err = statedir.WriteFile(path, data)
	}
	if err != nil {
		return fmt.Errorf("store the certificate: %w; check the disk under state_dir", err)
	}
	return nil
}

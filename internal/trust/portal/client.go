package portal

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

const maxResponse = 4 << 20

// ErrOffline is what every call returns where the configuration says offline = true.
var ErrOffline = errors.New("the portal is not asked, as offline = true; download secrets from its web page, and run routeproof verifier import")

// A Client talks to one portal. It is safe for concurrent use.
type Client struct {
	url        string
	http       *http.Client // nil if offline
	credential *credential
}

func newClient(address string, settings *tls.Config, c *credential) *Client {
	// Always offer the certificate, so that a wrong one is refused as wrong, not as missing.
	settings.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return c.pair.Load(), nil }
	return &Client{url: strings.TrimRight(address, "/"), credential: c, http: &http.Client{
		Timeout: 30 * time.Second,
		Transport: &http.Transport{
			TLSClientConfig: settings, TLSHandshakeTimeout: 15 * time.Second, ResponseHeaderTimeout: 15 * time.Second, MaxResponseHeaderBytes: 16 << 10,
			DialContext: (&net.Dialer{Timeout: 5 * time.Second}).DialContext, IdleConnTimeout: 50 * time.Second,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// URL is where the portal is.
func (c *Client) URL() string { return c.url }

// Offline reports that the portal is never asked.
func (c *Client) Offline() bool { return c.http == nil }

// Close drops idle connections.
func (c *Client) Close() {
	if !c.Offline() {
		c.http.CloseIdleConnections()
	}
}

// Info fetches what the portal tells anyone.
func (c *Client) Info(ctx context.Context) (Info, error) {
	return call[Info](ctx, c, http.MethodGet, InfoPath, nil)
}

// Account fetches the caller's own account, whatever its role.
func (c *Client) Account(ctx context.Context) (Account, error) {
	return call[Account](ctx, c, http.MethodGet, AccountPath, nil)
}

// Status fetches the terms, the provers' health and the caller's grants.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, StatusPath, nil)
}

// Watch returns once the provers' health is not as known, or may have changed, or after WatchWait.
func (c *Client) Watch(ctx context.Context, known Health) (Health, error) {
	return post[Health](ctx, c, WatchPath, known)
}

// Grant fetches a new grant.
func (c *Client) Grant(ctx context.Context, r GrantRequest) (protocol.Grant, error) {
	return post[protocol.Grant](ctx, c, GrantsPath, r)
}

// Feed reports a prover's state, and fetches the grants that it lacks.
func (c *Client) Feed(ctx context.Context, r FeedRequest) (Feed, error) {
	return post[Feed](ctx, c, FeedPath, r)
}

// Leave says that a prover is stopping.
func (c *Client) Leave(ctx context.Context) error {
	_, err := call[struct{}](ctx, c, http.MethodDelete, FeedPath, nil)
	return err
}

func post[Out, In any](ctx context.Context, c *Client, path string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return call[Out](ctx, c, http.MethodPost, path, body)
}

func call[Out any](ctx context.Context, c *Client, method, path string, body []byte) (out Out, err error) {
	if c.Offline() {
		return out, ErrOffline
	}
	request, err := http.NewRequestWithContext(ctx, method, c.url+path, bytes.NewReader(body))
	if err != nil {
		return out, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := c.http.Do(request)
	if err != nil {
		return out, c.explain(err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxResponse))
	if err != nil {
		return out, c.explain(err)
	}
	var refusal Refusal
	if response.StatusCode == http.StatusOK && json.Unmarshal(data, &out) == nil {
		return out, nil
	}
	if json.Unmarshal(data, &refusal) == nil && refusal.Error != "" {
		// Another network wrote this text, and it goes to our logs and terminals.
		return out, fmt.Errorf("portal %s refuses: %.300q", c.url, refusal.Error)
	}
	return out, fmt.Errorf("portal %s gave an answer (HTTP %d) that is not a setup server's; check the URL", c.url, response.StatusCode)
}

// explain words a transport error so that it stays the same from try to try.
func (c *Client) explain(err error) error {
	var untrusted *tls.CertificateVerificationError
	var op *net.OpError
	var lookup *net.DNSError
	var timeout net.Error
	cause := "the connection broke"
	switch {
	case errors.Is(err, pki.ErrWrongPin):
		return fmt.Errorf("%s is not the portal that invited us, as its identity differs; check the address, or ask its operator for a new invitation", c.url)
	case errors.As(err, &untrusted):
		reason, _, _ := strings.Cut(untrusted.Err.Error(), ": current time")
		return fmt.Errorf("portal %s is not trusted (%.200q); check ca, the name in url, and this machine's clock", c.url, reason)
	case !c.Expires().IsZero() && time.Now().After(c.Expires()):
		return fmt.Errorf("our certificate for portal %s expired on %s; ask its operator for %s", c.url, c.Expires().Format(time.DateOnly), c.credential.remedy())
	case errors.As(err, &op) && op.Op == "remote error":
		return fmt.Errorf("portal %s does not accept our certificate (%w); ask its operator for %s", c.url, op.Err, c.credential.remedy())
	case errors.As(err, &lookup):
		cause = "its name does not resolve"
	case errors.As(err, &timeout) && timeout.Timeout():
		cause = "timed out"
	case op != nil && op.Op == "dial":
		cause = op.Err.Error()
	}
	return fmt.Errorf("portal %s is unreachable (%s); check url, the route to it, and that its setup server runs", c.url, cause)
}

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
	"net/url"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/pki"
	"github.com/routeproof/routeproof/internal/protocol"
)

const maxResponse = 4 << 20

// Access is the part of a configuration file that says how to reach a portal.
type Access struct {
	URL  config.Text `toml:"url"`
	CA   config.Text `toml:"ca"`
	Cert config.Text `toml:"cert"`
	Key  config.Text `toml:"key"`
}

// A Client talks to one portal. It is safe for concurrent use.
type Client struct {
	url  string
	http *http.Client
}

// NewClient checks a, which stands under key in the file. It does not connect.
func NewClient(c *config.Checker, key string, a Access) *Client {
	u, err := url.Parse(string(a.URL))
	c.Require(err == nil && u.Scheme == "https" && u.Hostname() != "" && u.User == nil && u.RawQuery == "" && u.Fragment == "",
		"%s: url is missing or malformed; give one such as \"https://portal.example.net:8443\"", key)
	pair, err := pki.LoadPair(c.Path(key+": cert", a.Cert), c.Path(key+": key", a.Key))
	c.Require(err == nil, "%s: %w", key, err)
	settings := &tls.Config{
		MinVersion: tls.VersionTLS13,
		// Always offer the certificate, so that a wrong one is refused as wrong, not as missing.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil },
	}
	if a.CA != "" {
		settings.RootCAs, err = pki.LoadPool(c.Path(key+": ca", a.CA))
		c.Require(err == nil, "%s: %w", key, err)
	}
	return &Client{url: strings.TrimRight(string(a.URL), "/"), http: &http.Client{
		Timeout: 15 * time.Second,
		Transport: &http.Transport{
			TLSClientConfig: settings, TLSHandshakeTimeout: 5 * time.Second, MaxResponseHeaderBytes: 16 << 10,
			DialContext: (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Close drops idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Status fetches the terms, the provers' health and the caller's grants.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, StatusPath, nil)
}

// Grant fetches a new grant.
func (c *Client) Grant(ctx context.Context, r GrantRequest) (protocol.Grant, error) {
	return post[protocol.Grant](ctx, c, GrantsPath, r)
}

// Feed reports a prover's state, and fetches the grants that it lacks.
func (c *Client) Feed(ctx context.Context, r FeedRequest) (Feed, error) {
	return post[Feed](ctx, c, FeedPath, r)
}

func post[Out, In any](ctx context.Context, c *Client, path string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return call[Out](ctx, c, http.MethodPost, path, body)
}

func call[Out any](ctx context.Context, c *Client, method, path string, body []byte) (out Out, err error) {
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
	case errors.As(err, &untrusted):
		reason, _, _ := strings.Cut(untrusted.Err.Error(), ": current time")
		return fmt.Errorf("portal %s is not trusted (%.200q); check ca, the name in url, and this machine's clock", c.url, reason)
	case errors.As(err, &op) && op.Op == "remote error":
		return fmt.Errorf("portal %s does not accept our certificate (%w); ask its operator for a new cert and key", c.url, op.Err)
	case errors.As(err, &lookup):
		cause = "its name does not resolve"
	case errors.As(err, &timeout) && timeout.Timeout():
		cause = "timed out"
	case op != nil && op.Op == "dial":
		cause = op.Err.Error()
	}
	return fmt.Errorf("portal %s is unreachable (%s); check url, the route to it, and that its setup server runs", c.url, cause)
}

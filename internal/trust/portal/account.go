package portal

import "time"

// Admin is the role, beside those of the daemons, that manages accounts in a browser.
const Admin = "admin"

// WebPurpose is that of a token for a browser. Any other token's is its role.
const WebPurpose = "web"

// An AccountState is how far an account has come.
type AccountState string

// The states.
const (
	Invited    AccountState = "invited"    // no invitation has been taken up yet
	Active     AccountState = "active"     // it has a certificate or a password
	Revoked    AccountState = "revoked"    // neither works any more
	Configured AccountState = "configured" // it is an [[account]] of the configuration file
)

// An Account answers GET AccountPath.
type Account struct {
	Name  string       `json:"name"`
	Role  string       `json:"role"`
	State AccountState `json:"state"`
	Limits
	// Secrets counts those in the account's unexpired grants, which is what Quota bounds.
	Secrets int64 `json:"secrets"`
	// CertificateExpires is that of the last certificate that the portal issued.
	CertificateExpires time.Time `json:"certificate_expires,omitzero"`
}

// Limits are what an account may do. Only a verifier has the first two.
type Limits struct {
	ReturnPrefixes Prefixes `json:"return_prefixes,omitempty"`
	Quota          int64    `json:"quota,omitempty"`
	// RateLimit is in requests a second.
	RateLimit int64 `json:"rate_limit"`
}

// An Event is a line of the audit log. It holds no secret.
type Event struct {
	Time time.Time `json:"time"`
	// Actor is an account, "local:USER" for a command on the portal's host, or empty for a stranger.
	Actor string `json:"actor"`
	// From is the address that the request came from.
	From   string `json:"from,omitempty"`
	Action string `json:"action"`
	// Account is the one concerned.
	Account string `json:"account,omitempty"`
	Detail  string `json:"detail,omitempty"`
}

// DefaultInvitationLife spans a weekend.
const DefaultInvitationLife = 72 * time.Hour

// An Offer is what an invitation is for. Where the account exists, what is zero here stays as it is.
type Offer struct {
	Name, Role string
	Limits
	// Web invites a person with a browser, not a router.
	Web bool
	// Replace allows it for an account that is revoked, or has taken up such an invitation before.
	Replace  bool
	ValidFor time.Duration
}

// An Invitation is shown once, since the portal keeps only a hash of its secret.
type Invitation struct {
	Account Account   `json:"account"`
	Token   string    `json:"token"`
	Link    string    `json:"link,omitempty"` // for a browser
	Expires time.Time `json:"expires"`
}

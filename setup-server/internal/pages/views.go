package pages

import (
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// Home is the public page.
type Home struct {
	portal.Info
	Contact string
	// Pin is that of the portal's authority, if it has one.
	Pin string
}

// Welcome shows a new password, once.
type Welcome struct{ Password string }

// Verifier is the page of a verifier's operator.
type Verifier struct {
	portal.Info
	Account portal.Account
	// Grants are the newest of Held.
	Grants []store.Holding
	Held   int
}

// Admin lists the accounts.
type Admin struct {
	// Accounts are the first of those that match Search.
	Accounts      []portal.Account
	Search        string
	Matches       int
	ProversOnline int
	Events        []portal.Event
}

// Account is an admin's page for one account.
type Account struct {
	portal.Account
	Events []portal.Event
}

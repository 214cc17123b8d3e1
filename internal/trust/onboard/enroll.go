package onboard

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// Enrolled is what Enroll did.
type Enrolled struct {
	Account  portal.Account `json:"account"`
	ASN      uint32         `json:"asn"`
	URL      string         `json:"url"`
	Config   string         `json:"config"`
	Identity string         `json:"identity"`
	Warnings []string       `json:"warnings"`
}

// Enroll spends a token, stores the identity under state_dir, and names it in the
// file at path. It checks all that it can first, so that a mistake leaves the token
// good. An empty path is the role's own, and an empty address the token's.
func Enroll(ctx context.Context, token pki.Token, path string, address portal.Address) (done Enrolled, err error) {
	o, err := outlineFor(token, cmp.Or(path, DefaultPath(token.Purpose)))
	if err != nil {
		return done, err
	}
	if address == "" {
		if err := address.UnmarshalText([]byte(token.Address)); err != nil {
			return done, config.Errorf("the token's address: %w", err)
		}
	}
	done = Enrolled{ASN: token.ASN, URL: address.URL(), Config: o.path, Warnings: []string{}}
	identity := filepath.Join(strings.TrimSpace(o.StateDir), fmt.Sprintf("identity-as%d.pem", token.ASN))

	commit := func() error { return nil }
	switch known := o.access(token.ASN); {
	case known == nil:
		table := "[portal]\n"
		if token.Purpose == config.Verifier {
			table = fmt.Sprintf("[[prover]]\nasn = %d\n", token.ASN)
		}
		d, err := o.withTable(fmt.Sprintf("%surl = %s\nidentity = %s\n", table, quote(done.URL), quote(identity)))
		if err != nil {
			return done, err
		}
		defer d.discard()
		commit = d.commit
	case known.Identity == "":
		return done, config.Errorf("%s has a table for the portal of AS%d that enrolment did not write; remove it, and enrol again with the same token", o.path, token.ASN)
	default:
		identity = strings.TrimSpace(string(known.Identity))
		if url := strings.TrimRight(strings.TrimSpace(string(known.URL)), "/"); url != done.URL {
			done.Warnings = append(done.Warnings, fmt.Sprintf("%s still has url = %q; if the portal has moved, change that to %q", o.path, url, done.URL))
		}
	}

	done.Identity = config.Resolve(o.path, identity)
	if err := statedir.Mkdir(filepath.Dir(done.Identity)); err != nil {
		return done, fmt.Errorf("state_dir: %w; use sudo", err)
	}
	if done.Account, err = portal.Enroll(ctx, token, done.URL, done.Identity); err != nil {
		return done, err
	}
	if own := o.ReturnAddress.Addr; own.IsValid() && !done.Account.ReturnPrefixes.Cover(netip.PrefixFrom(own, own.BitLen())) {
		done.Warnings = append(done.Warnings, fmt.Sprintf("return_address %s is outside the account's return prefixes (%s), so the portal will issue no secrets; change it, or ask the portal's operator to add it", own, done.Account.ReturnPrefixes))
	}
	return done, commit()
}

func outlineFor(token pki.Token, path string) (*outline, error) {
	switch role := token.Purpose; {
	case role == portal.WebPurpose:
		return nil, config.Errorf("this token is for a person; open the link that it came in with a browser")
	case role != config.Verifier && role != config.Prover:
		return nil, config.Errorf("this token is for a %s, and enroll takes a verifier's or a prover's", role)
	case absent(path):
		return nil, config.Errorf("%s does not exist; run routeproof init %s first, and enrol again with the same token", path, role)
	}
	o, err := readOutline(path, token.Purpose)
	if err == nil && token.Purpose == config.Prover && uint32(o.ASN) != token.ASN {
		return nil, config.Errorf("the token is for a prover of AS%d, and %s has asn = %d; a prover enrols with its own network's portal", token.ASN, path, o.ASN)
	}
	return o, err
}

// AddOffline gives a verifier's file a [[prover]] whose secrets are imported, unless it has one for that AS.
func AddOffline(path string, asn uint32) (added bool, err error) {
	o, err := readOutline(path, config.Verifier)
	if err != nil || o.access(asn) != nil {
		return false, err
	}
	d, err := o.withTable(fmt.Sprintf("# Its secrets come from routeproof verifier import.\n[[prover]]\nasn = %d\noffline = true\n", asn))
	if err != nil {
		return false, err
	}
	defer d.discard()
	return true, d.commit()
}

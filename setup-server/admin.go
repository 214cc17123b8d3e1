package setupserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/setup-server/internal/store"
)

// maxEvents is the most that one look at the audit log returns.
const maxEvents = 1_000_000

// An Admin manages a portal's accounts through its database, whether or not the
// portal runs. A change holds from the portal's next request.
type Admin struct {
	cfg   *Config
	store *store.Store
	by    store.Actor
}

// Administer calls work with an Admin, whose changes the audit log puts down to
// user. Under root, the process acts as the owner of state_dir until work returns.
func Administer(ctx context.Context, cfg *Config, user string, work func(*Admin) error) error {
	if err := statedir.Mkdir(cfg.stateDir); err != nil {
		return fmt.Errorf("state_dir: %w; use sudo", err)
	}
	return asOwnerOf(cfg.stateDir, func() error {
		db, err := cfg.openStore(ctx)
		if err != nil {
			return err
		}
		return errors.Join(work(&Admin{cfg, db, store.Actor{Name: "local:" + user, Now: time.Now()}}), db.Close())
	})
}

// explain makes a refusal the user's mistake.
func (ad *Admin) explain(err error) error {
	if errors.As(err, new(store.Refusal)) {
		return config.Error{Err: err}
	}
	return ad.store.Explain(err)
}

var accountName = regexp.MustCompile(`^[a-z0-9][a-z0-9._@-]{0,63}$`)

func normalize(word string) string { return strings.ToLower(strings.TrimSpace(word)) }

// managed returns the name of an account that the database, and not the file, decides on.
func (ad *Admin) managed(name string) (string, error) {
	name = normalize(name)
	if _, ok := ad.cfg.accounts[name]; ok {
		return "", config.Errorf("%s is an [[account]] of the configuration file; change or remove it there, and reload the portal", name)
	}
	if !accountName.MatchString(name) {
		return "", config.Errorf("%.70q cannot name an account; use up to 64 letters, digits, dots, dashes, underscores and @, as in as64496", name)
	}
	return name, nil
}

// Accounts lists them all by name, with the secrets that each holds.
func (ad *Admin) Accounts(ctx context.Context) ([]portal.Account, error) {
	stored, err1 := ad.store.Accounts(ctx, "")
	usage, err2 := ad.store.Usage(ctx, ad.by.Now)
	all := slices.AppendSeq([]portal.Account{}, maps.Values(ad.cfg.accounts))
	for _, a := range stored {
		all = append(all, a.Account)
	}
	for i := range all {
		all[i].Secrets = usage[all[i].Name]
	}
	slices.SortStableFunc(all, func(a, b portal.Account) int { return cmp.Compare(a.Name, b.Name) })
	return all, ad.explain(cmp.Or(err1, err2))
}

// Set changes an account's limits to those of change that are not zero.
func (ad *Admin) Set(ctx context.Context, name string, change portal.Limits) (portal.Account, error) {
	name, err := ad.managed(name)
	if err != nil {
		return portal.Account{}, err
	}
	a, err := ad.store.Change(ctx, ad.by, name, func(a *store.Account) error { return applyLimits(&a.Account, change) })
	if err != nil {
		return a.Account, ad.explain(err)
	}
	return withSecrets(ctx, ad.store, a.Account, ad.by.Now)
}

// Revoke shuts an account out. The grants that it holds last until they expire.
func (ad *Admin) Revoke(ctx context.Context, name string) (portal.Account, error) {
	name, err := ad.managed(name)
	if err != nil {
		return portal.Account{}, err
	}
	a, err := ad.store.Revoke(ctx, ad.by, name)
	return a.Account, ad.explain(err)
}

// Audit returns the last events, oldest first: all, or those about one account.
func (ad *Admin) Audit(ctx context.Context, account string, last int) ([]portal.Event, error) {
	if last < 1 || last > maxEvents {
		return nil, config.Errorf("--last is %d; ask for 1 to %d events", last, maxEvents)
	}
	events, err := ad.store.Audit(ctx, normalize(account), last)
	return events, ad.explain(err)
}

// Backup writes an SQLite database that has the accounts and the audit log, and no seed.
func (ad *Admin) Backup(ctx context.Context, w io.Writer) error {
	return ad.explain(ad.store.Backup(ctx, w))
}

// Invite makes a token, and the account if it is new.
func (ad *Admin) Invite(ctx context.Context, o portal.Offer) (in portal.Invitation, err error) {
	name, err := ad.managed(o.Name)
	o.Role, o.ValidFor = normalize(o.Role), cmp.Or(o.ValidFor, portal.DefaultInvitationLife)
	switch {
	case err != nil:
		return in, err
	case ad.cfg.authority == nil:
		return in, config.Errorf("this portal has no authority to enrol with; add one with routeproof init setup-server --asn %d --address NAME, and reload it", ad.cfg.terms.ASN)
	case o.ValidFor < time.Second || o.ValidFor > 30*day:
		return in, config.Errorf("an invitation cannot be valid for %s; give 1s to 720h", o.ValidFor)
	}
	// An account's role never changes, so it can be read ahead of the write.
	known, err := ad.store.Account(ctx, name)
	if err != nil {
		return in, ad.explain(err)
	}
	if o.Web = o.Web || cmp.Or(known.Role, o.Role) == portal.Admin; o.Web && !ad.cfg.web {
		return in, config.Errorf("this portal has web = false; turn it on to invite a browser")
	}
	token := pki.Token{
		ASN: ad.cfg.terms.ASN, Address: string(ad.cfg.address), Pin: ad.cfg.authority.Pin(), Secret: pki.NewSecret(),
		Expires: ad.by.Now.Add(o.ValidFor).UTC().Truncate(time.Second),
	}
	a, err := ad.store.Invite(ctx, ad.by, store.Invitation{Account: name, Web: o.Web, Secret: token.Secret, Expires: token.Expires},
		func(a *store.Account) error { return shape(a, o) })
	if err != nil {
		return in, ad.explain(err)
	}
	if token.Purpose = a.Role; o.Web {
		token.Purpose = portal.WebPurpose
		in.Link = ad.cfg.address.URL() + "/join?token=" + token.Encode()
	}
	in.Account, in.Token, in.Expires = a.Account, token.Encode(), token.Expires
	return in, nil
}

// shape makes an account what an offer says, if that is safe.
func shape(a *store.Account, o portal.Offer) error {
	if a.Role == "" {
		if o.Role == "" && len(o.ReturnPrefixes) > 0 {
			o.Role = config.Verifier
		}
		a.Role, a.Limits = o.Role, defaultLimits(o.Role)
	}
	switch {
	case !slices.Contains([]string{config.Verifier, config.Prover, portal.Admin}, a.Role):
		return fmt.Errorf("the new account %s needs a role; give --role verifier, prover or admin", a.Name)
	case o.Role != "" && o.Role != a.Role:
		return fmt.Errorf("%s has the role %s; choose another name", a.Name, a.Role)
	case o.Web && a.Role == config.Prover:
		return errors.New("a prover has no page to sign in to; invite its router")
	case o.Replace:
	case a.State == portal.Revoked:
		return fmt.Errorf("%s has been revoked; give --replace to let it back in", a.Name)
	case o.Web && a.HasPassword():
		return fmt.Errorf("%s has a password already; give --replace for a new one", a.Name)
	case !o.Web && a.Enrolment != "":
		return fmt.Errorf("%s has enrolled already; give each router a name of its own, or --replace to shut the old one out once the new one enrols", a.Name)
	}
	return applyLimits(&a.Account, o.Limits)
}

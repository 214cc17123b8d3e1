package onboard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	authorityFile = "authority.pem"
	authorityLife = 30 * 365 * 24 * time.Hour
)

// A Site is what every role's file begins with.
type Site struct {
	Path string
	ASN  config.ASN
	// StateDir is by default the daemon's own, or for a file outside /etc/routeproof a folder beside it.
	StateDir string
}

func (s Site) head(role string) (string, error) {
	text := fmt.Sprintf("# docs/reference/configuration.md lists every key. After a change, run routeproof check-config on this file.\nrole = %q\nasn = %d\n", role, s.ASN)
	switch dir, err := filepath.Abs(filepath.Dir(s.Path)); {
	case err != nil:
		return "", err
	case s.StateDir != "":
		state, err := filepath.Abs(s.StateDir)
		return text + "state_dir = " + quote(state) + "\n", err
	case dir != filepath.Dir(DefaultPath(role)):
		text += "state_dir = " + quote(role+"-state") + "\n"
	}
	return text, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// absent and exists are both false where this user may not look.
func absent(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// create writes a new file, unless check finds fault with it.
func (s Site) create(role, body string, check func(path string) (fmt.Stringer, error)) error {
	if exists(s.Path) {
		return config.Errorf("%s exists already; edit it, or move it away to start again", s.Path)
	}
	head, err := s.head(role)
	if err != nil {
		return err
	}
	d, err := newDraft(s.Path, head+body)
	if err != nil {
		return err
	}
	defer d.discard()
	if _, err := check(d.temporary); err != nil {
		_, problem, _ := strings.Cut(strings.TrimPrefix(err.Error(), d.temporary), " ")
		return config.Errorf("nothing was written: %s", problem)
	}
	return d.commit()
}

// InitPortal writes a setup server's file and its authority. It keeps an authority that is
// there, and adds one to a file that has none. check loads a file as the daemon would.
func InitPortal(s Site, address portal.Address, listen config.Listen, check func(path string) (fmt.Stringer, error)) error {
	enrolling := fmt.Sprintf(`
# Where clients reach this portal. Invitations carry it.
address = %s
# The portal's identity, which clients pin. Back it up: without it, they must all enrol again.
authority = %q
`, quote(address), authorityFile)
	var old *outline
	if exists(s.Path) {
		var err error
		if old, err = readOutline(s.Path, config.SetupServer); err != nil || old.Authority+old.Address != "" || old.ASN != s.ASN {
			return config.Errorf("%s exists already; edit it, or move it away to start again", s.Path)
		}
	}
	if err := ensureAuthority(config.Resolve(s.Path, authorityFile), s.ASN); err != nil {
		return err
	}
	if old != nil {
		return write(s.Path, enrolling[1:]+"\n"+old.text)
	}
	if _, port := address.Split(); listen == "" {
		listen = config.Listen(":" + port)
	}
	return s.create(config.SetupServer, enrolling+"listen = "+quote(listen)+`

# Shown on the public page, for those who want an invitation.
# contact = "noc@example.net"

# A certificate that browsers trust. It is reloaded when it changes, and routers do not depend on it.
# cert = "fullchain.pem"
# key = "privkey.pem"

# For several replicas. Without it, the database is SQLite, under state_dir.
# database = "postgres://routeproof:PASSWORD@db.example.net/routeproof?sslmode=verify-full"
`, check)
}

func ensureAuthority(path string, asn config.ASN) error {
	if exists(path) {
		_, err := pki.LoadBundle(path)
		return err
	}
	authority, err := pki.NewAuthority(fmt.Sprintf("routeproof portal of AS%d", asn), authorityLife)
	if err != nil {
		return err
	}
	text, err := authority.Bundle()
	if err != nil {
		return err
	}
	return write(path, string(text))
}

// InitProver writes a prover's file, which lacks only the [portal] that Enroll adds.
// Each ingress is INTERFACE=AS, or on a server behind the border they are all INTERFACE.
func InitProver(s Site, ingress []string, replySource string, check func(path string) (fmt.Stringer, error)) (a Advice, err error) {
	body := `
# The source address of replies: one that all provers share, which hides who
# answered, or "own" where source filters (BCP 38) would drop that.
reply_source = ` + quote(replySource) + "\n\n"
	behind := !strings.Contains(strings.Join(ingress, ""), "=")
	if behind {
		a.Notes = append(a.Notes, "with no AS after --ingress, this is a prover behind the border: it shows that traffic arrives, but not from which neighbour")
		body += "# This machine cannot see which neighbour a packet came from, so its replies vouch for none.\nbehind_border = true\n\n# The interfaces on which traffic arrives."
	} else {
		body += "# One for each neighbouring AS. On a shared LAN, add vlan or mac."
	}
	for _, text := range ingress {
		name, neighbor, _ := strings.Cut(text, "=")
		if body += fmt.Sprintf("\n[[ingress]]\ninterface = %s\n", quote(strings.TrimSpace(name))); behind {
			continue
		}
		var asn config.ASN
		if asn.UnmarshalText([]byte(neighbor)) != nil {
			return a, config.Errorf("--ingress is %q; give an interface and the AS that it faces, as in eth0=64497, or on a server behind the border no AS at all", text)
		}
		body += fmt.Sprintf("neighbor = %d\n", asn)
	}
	return a, s.create(config.Prover, body, func(path string) (fmt.Stringer, error) {
		cfg, err := check(path)
		if errors.Is(err, portal.ErrNotEnrolled) {
			err = nil
		}
		return cfg, err
	})
}

// Package examples gives tests the configuration files that the package ships.
package examples

import (
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// Install puts the shipped configuration files in dir, with the certificates that they name.
func Install(t testing.TB, dir string) {
	Check(t, os.CopyFS(dir, os.DirFS(filepath.Join(Root(t), "packaging", "config"))))
	ca := Must(pki.NewAuthority("ca", time.Hour))
	for name, id := range map[string]*pki.Identity{
		"ca": ca, "portal": Must(ca.IssueServer(net.IPv4(127, 0, 0, 1), time.Hour)), "expired": Must(ca.IssueClient("old", -time.Minute)),
		"border1": Must(ca.IssueClient("border1", time.Hour)), "as64496": Must(ca.IssueClient("as64496", time.Hour)),
	} {
		Check(t, id.Save(filepath.Join(dir, name)))
	}
	for _, role := range []string{"sixpack-server", "sixpack-member"} {
		_, _, err := pki.EnsureParty(filepath.Join(dir, role+".key"))
		Check(t, err)
	}
}

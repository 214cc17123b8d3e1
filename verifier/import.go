package verifier

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/trust/portal"
	"github.com/routeproof/routeproof/verifier/internal/grantstore"
)

// Imported is what Import added.
type Imported struct {
	ASN uint32 `json:"asn"`
	// Secrets is zero for a file that was imported before.
	Secrets uint64    `json:"secrets"`
	Until   time.Time `json:"until"`
}

// Import stores the secrets in a file from a portal's page. A running verifier
// picks them up. No secret is taken twice, however often the file is given.
func Import(cfg *Config, path string) (done Imported, err error) {
	file, err := portal.ReadSecrets(path)
	if err != nil {
		return done, err
	}
	own := cfg.file.ReturnAddress.Addr
	for _, g := range file.Grants {
		done = Imported{ASN: g.Prover, Until: grants.UsableUntil(g.Expires).UTC()}
		if g.ReturnPrefix != netip.PrefixFrom(own, own.BitLen()) {
			return done, config.Errorf("%s is for replies to %s, and return_address is %s; download secrets for that address", path, g.ReturnPrefix.Addr(), own)
		}
		if !time.Now().Before(done.Until) {
			return done, config.Errorf("%s could be used until %s; download new secrets, or check the clock", path, done.Until.Format(time.RFC3339))
		}
	}
	for _, g := range file.Grants {
		added, err := grantstore.Import(cfg.stateDir, g, file.Terms)
		if errors.Is(err, fs.ErrPermission) {
			return done, fmt.Errorf("state_dir %s cannot be written by this user; use sudo", cfg.stateDir)
		} else if err != nil {
			return done, err
		}
		if added {
			done.Secrets += uint64(g.Count)
		}
	}
	return done, nil
}

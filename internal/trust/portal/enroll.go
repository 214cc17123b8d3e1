package portal

import (
	"context"
	"crypto"
	"crypto/tls"
	"fmt"
	"os"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// Enroll spends a token at url, and writes the identity to path. The key is
// stored before it is sent, and a portal answers the same key twice, so a full
// disk or a lost answer does not waste the token.
func Enroll(ctx context.Context, token pki.Token, url, path string) (Account, error) {
	pending := path + ".pending"
	key, err := pendingKey(pending)
	if err != nil {
		return Account{}, fmt.Errorf("store a key: %w; use sudo, or check the disk under state_dir", err)
	}
	request, err := pki.NewRequest(key)
	if err != nil {
		return Account{}, err
	}
	c := newClient(url, pinned(func() pki.Pin { return token.Pin }), newCredential(new(tls.Certificate)))
	defer c.Close()
	answer, err := post[Enrolment](ctx, c, EnrollPath, EnrollRequest{token.Secret, RenewRequest{request}})
	if err == nil {
		err = saveIdentity(path, key, answer.Chain, token.Pin)
	}
	if err != nil {
		return Account{}, err
	}
	_ = os.Remove(pending) // if it stays, the next enrolment uses this key again
	return answer.Account, nil
}

func pendingKey(path string) (crypto.Signer, error) {
	if key, err := pki.LoadKey(path); err == nil {
		return key, nil
	}
	key, err := pki.NewKey()
	if err != nil {
		return nil, err
	}
	text, err := pki.EncodeKey(key)
	if err != nil {
		return nil, err
	}
	return key, statedir.WriteFile(path, text)
}

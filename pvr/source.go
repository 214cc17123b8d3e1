package pvr

import (
	"bytes"
	"io"
	"os"
	"slices"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/pvr/review"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
)

// A terms file is this line, then the signed terms.
const (
	termsWords = "routeproof pvr terms "
	termsLine  = termsWords + "v1\n"
)

// A Source is a policy file, or a file that Terms made.
type Source struct {
	Path string
	// As, if set, keeps to what one neighbour sees.
	As uint32
	// Keys are files or folders of public keys. Terms need the elector's.
	Keys []string
}

// load returns at least one subject, and the policy if the file is one.
func (s Source) load() (p *policy.Policy, subjects []review.Subject, err error) {
	f, err := os.Open(s.Path)
	if err != nil {
		return nil, nil, config.Error{Err: err}
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(len(termsLine)+vpref.MaxTerms+1)))
	switch {
	case err != nil:
		return nil, nil, config.Error{Err: err}
	case bytes.HasPrefix(data, []byte(termsWords)):
		subjects, err = s.terms(data)
	case len(data) > config.MaxFileSize:
		return nil, nil, config.Errorf("%s is larger than the limit of %d MiB for a policy", s.Path, config.MaxFileSize>>20)
	default:
		if data, err = config.DecodeText(data); err != nil {
			return nil, nil, config.Errorf("%s %w", s.Path, err)
		}
		if p, err = policy.Parse(s.Path, data); err == nil {
			subjects, err = review.Subjects(p)
		}
	}
	if err != nil {
		return nil, nil, err
	}
	if subjects = slices.DeleteFunc(subjects, func(t review.Subject) bool { return s.As != 0 && t.View.Neighbour != s.As }); len(subjects) == 0 {
		return nil, nil, config.Errorf("%s has no terms for AS%d; name a neighbour that takes part", s.Path, s.As)
	}
	return p, subjects, nil
}

func (s Source) terms(data []byte) ([]review.Subject, error) {
	signed, ok := bytes.CutPrefix(data, []byte(termsLine))
	switch {
	case !ok:
		return nil, config.Errorf("%s is not terms of version 1; get it again as a binary file, or upgrade routeproof", s.Path)
	case len(s.Keys) == 0:
		return nil, config.Errorf("%s holds signed terms; give the elector's public key with --keys", s.Path)
	}
	keys, err := sign.LoadRing(s.Keys...)
	if err != nil {
		return nil, err
	}
	t, err := disclose.OpenTerms(keys, signed)
	if err != nil {
		return nil, config.Errorf("%s: %w", s.Path, err)
	}
	return []review.Subject{{Terms: t}}, nil
}

// Terms returns a file with a neighbour's signed view of a policy, and its promise.
// They are the very terms that a recorder with this policy and key sends it.
func Terms(policyPath, keyPath string, neighbour uint32) ([]byte, error) {
	p, err := policy.Load(policyPath)
	if err != nil {
		return nil, err
	}
	key, err := sign.LoadKey(keyPath)
	if err != nil {
		return nil, err
	}
	e, err := disclose.Seal(p, key)
	if err != nil {
		return nil, config.Error{Err: err}
	}
	t, err := e.Terms(neighbour)
	if err != nil {
		return nil, config.Error{Err: err}
	}
	return append([]byte(termsLine), t.Signed...), nil
}

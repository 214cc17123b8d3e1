package classes

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const termsDomain = "terms"

// Terms are what an elector signs for one neighbour: to a producer, the classes
// that its routes can fall in; to a consumer, all classes and its own promise.
type Terms struct {
	vpref.Frame
	Neighbour uint32
	// Width is the number of classes.
	Width int
	// Policy is the digest by which commitments name the policy. It binds what each
	// producer is told to the classes that consumers are told.
	Policy sign.Digest

	// Own has the classes that the neighbour's routes can fall in.
	Own Classes

	// These are set only for a consumer.
	Promise   *Promise
	Classes   Classes
	Producers []uint32

	Signed sign.Signed
}

// Promised reports whether the neighbour has a promise about a prefix.
func (t *Terms) Promised(p netip.Prefix) bool {
	return t.Promise != nil && t.Scope.Contains(p) && t.Promise.Scope.Contains(p)
}

// A Sealed policy is one that its elector stands behind. The same key and policy
// always give the same digest and terms. Any change gives every neighbour new terms.
type Sealed struct {
	*Policy
	Digest sign.Digest

	key     *sign.Key
	edition sign.Digest // stands for the whole policy, and reveals none of it
	secret  sign.Digest // salts the producers' views; consumers get it
	views   []sign.Digest
}

// Seal binds a policy to its elector's key.
func (p *Policy) Seal(key *sign.Key) (*Sealed, error) {
	if key.ASN != p.Elector {
		return nil, fmt.Errorf("the key is AS%d's, but the promises are AS%d's; give the elector's key", key.ASN, p.Elector)
	}
	whole := wire.AppendList(p.Classes.append(vpref.AppendFrame(nil, p.Frame)), p.Producers, wire.AppendUint[uint32])
	digests := map[*Promise]sign.Digest{}
	for _, asn := range p.Producers {
		if promise := p.Promises[asn]; promise != nil {
			if _, known := digests[promise]; !known {
				digests[promise] = sign.Hash("promise", promise.append(nil, len(p.Classes)))
			}
			digest := digests[promise]
			whole = append(wire.AppendUint(whole, asn), digest[:]...)
		}
	}
	s := &Sealed{Policy: p, key: key, edition: key.Derive("edition", whole), secret: key.Derive("views", whole)}
	s.views = p.survey.views(s.secret, p.Producers)
	s.Digest = policyDigest(p.Frame, len(p.Classes), s.edition, s.views)
	return s, nil
}

func viewSalt(secret sign.Digest, producer uint32) sign.Digest {
	return sign.Hash("view salt", secret[:], wire.AppendUint(nil, producer))
}

func viewDigest(salt sign.Digest, producer uint32, classes sign.Digest) sign.Digest {
	return sign.Hash("view", salt[:], wire.AppendUint(nil, producer), classes[:])
}

func (cs Classes) digest() sign.Digest { return sign.Hash("classes", cs.append(nil)) }

func compareDigests(a, b sign.Digest) int { return bytes.Compare(a[:], b[:]) }

// views returns a digest of each producer's classes, in an order that says nothing.
func (s *survey) views(secret sign.Digest, producers []uint32) (views []sign.Digest) {
	bySample := map[uint32]sign.Digest{}
	for _, asn := range producers {
		classes, known := bySample[s.sample(asn)]
		if !known {
			classes = s.view(asn).digest()
			bySample[s.sample(asn)] = classes
		}
		views = append(views, viewDigest(viewSalt(secret, asn), asn, classes))
	}
	slices.SortFunc(views, compareDigests)
	return views
}

func appendDigest(out []byte, d sign.Digest) []byte { return append(out, d[:]...) }

func appendShared(out []byte, f vpref.Frame, width int, edition sign.Digest, views []sign.Digest) []byte {
	return wire.AppendList(appendDigest(wire.AppendUint(vpref.AppendFrame(out, f), width), edition), views, appendDigest)
}

func policyDigest(f vpref.Frame, width int, edition sign.Digest, views []sign.Digest) sign.Digest {
	return sign.Hash("policy", wire.AppendUint(nil, f.Elector), appendShared(nil, f, width, edition, views))
}

// Terms signs the terms for a neighbour.
func (s *Sealed) Terms(asn uint32) (*Terms, error) {
	t := &Terms{Frame: s.Frame, Neighbour: asn, Width: len(s.Classes), Policy: s.Digest, Promise: s.Promises[asn]}
	if !slices.Contains(s.Producers, asn) {
		return nil, fmt.Errorf("AS%d is neither a producer nor a consumer in AS%d's promises", asn, s.Elector)
	}
	body := appendShared(wire.AppendUint(nil, asn), s.Frame, t.Width, s.edition, s.views)
	t.Own = s.survey.view(asn)
	body = t.Own.append(appendDigest(body, viewSalt(s.secret, asn)))
	if body = wire.AppendBool(body, t.Promise != nil); t.Promise != nil {
		t.Classes, t.Producers = s.Classes, s.Producers
		body = wire.AppendList(s.Classes.append(appendDigest(body, s.secret)), s.Producers, wire.AppendUint[uint32])
		body = t.Promise.append(body, t.Width)
	}
	t.Signed = s.key.Sign(termsDomain, body)
	return t, nil
}

// OpenTerms checks signed terms: the signature, that the classes divide all routes,
// and that they are the ones behind the digest.
func OpenTerms(keys sign.Opener, s sign.Signed) (*Terms, error) {
	t, err := openTerms(keys, s)
	if err != nil {
		return nil, fmt.Errorf("the terms are refused: %w", err)
	}
	return t, nil
}

func openTerms(keys sign.Opener, s sign.Signed) (*Terms, error) {
	if len(s) > vpref.MaxTerms {
		return nil, fmt.Errorf("they are larger than the limit of %d MiB", vpref.MaxTerms>>20)
	}
	elector, body, err := keys.Open(termsDomain, s)
	if err != nil {
		return nil, err
	}
	d := &decoder{wire.NewReader(body), 2*maxEntries + 4}
	t := &Terms{Neighbour: d.Uint32(), Frame: d.frame(elector), Width: d.Int(MaxClasses), Signed: s}
	edition, views := d.Hash(), wire.Ascending(d.Reader, maxNeighbours, (*wire.Reader).Hash, compareDigests)
	var salt, secret sign.Digest
	salt, t.Own = d.Hash(), d.classes(t.Width)
	if d.Bool() {
		secret, t.Classes = d.Hash(), d.classes(t.Width)
		t.Producers, t.Promise = wire.Ascending(d.Reader, maxNeighbours, (*wire.Reader).Uint32, cmp.Compare[uint32]), d.promise(t.Width)
	}
	if err := d.End(); err != nil {
		return nil, err
	}
	t.Policy = policyDigest(t.Frame, t.Width, edition, views)
	switch {
	case t.Width == 0 || t.Neighbour == 0:
		return nil, errors.New("they are empty")
	case !slices.Contains(views, viewDigest(salt, t.Neighbour, t.Own.digest())):
		return nil, errors.New("the producer's classes are not the ones that consumers are told")
	case t.Promise != nil:
		return t, t.checkPromise(secret, views)
	}
	return t, nil
}

func (t *Terms) checkPromise(secret sign.Digest, views []sign.Digest) error {
	if len(t.Classes) != t.Width || slices.ContainsFunc(t.Promise.Watch, func(p netip.Prefix) bool { return !t.Promised(p) }) {
		return errors.New("a class is missing, or a watched prefix is outside the scope")
	}
	s, err := newSurvey(t.Classes, t.Scope, nil)
	if err != nil {
		return err
	}
	if !slices.Equal(s.views(secret, t.Producers), views) || !slices.Contains(t.Producers, t.Neighbour) {
		return errors.New("the classes are not the ones that producers are told")
	}
	return nil
}

package routelog

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	maxKinds    = 8
	maxKindName = 16
	maxCount    = 1 << 26
	maxSigned   = 1 << 10
	headDomain  = "log head"
)

// Tagged is something that belongs to one kind of promise.
type Tagged struct {
	Kind string
	Data []byte
}

// Append appends the kind and the data.
func (t Tagged) Append(out []byte) []byte {
	return wire.AppendBlob(wire.AppendBlob(out, t.Kind), t.Data)
}

// ReadTagged reads what Append wrote.
func ReadTagged(r *wire.Reader) Tagged { return Tagged{r.Name(maxKindName), r.Blob(journal.MaxBody)} }

// EncodeTagged returns a list's bytes.
func EncodeTagged(list ...Tagged) []byte {
	return wire.AppendList(nil, list, func(out []byte, t Tagged) []byte { return t.Append(out) })
}

// DecodeTagged reads a list. No bytes are an empty list too.
func DecodeTagged(data []byte) ([]Tagged, error) {
	if len(data) == 0 {
		return nil, nil
	}
	r := wire.NewReader(data)
	list := wire.List(r, maxKinds, ReadTagged)
	return list, r.End()
}

// A Commit is all that a commitment needs beside the routes in the log.
type Commit struct {
	Kind   string
	Time   time.Time
	Signed sign.Signed
	Seed   mtt.Seed
	// Down lists the neighbours whose sessions were left out.
	Down []uint32
	// Picks are where it counted an earlier route from the window.
	Picks []Pick
}

// A Pick is an input or an export that stands in for the one at the commitment's time.
type Pick struct {
	Neighbour uint32
	Export    bool
	Prefix    netip.Prefix
	Route     route.Route
}

// Encode returns the body of its record.
func (c Commit) Encode() []byte {
	out := append(wire.AppendBlob(wire.AppendTime(wire.AppendBlob(nil, c.Kind), c.Time), c.Signed), c.Seed[:]...)
	return wire.AppendList(wire.AppendList(out, c.Down, wire.AppendUint), c.Picks, func(out []byte, p Pick) []byte {
		return wire.AppendBlob(wire.AppendPrefix(wire.AppendBool(wire.AppendUint(out, p.Neighbour), p.Export), p.Prefix), p.Route)
	})
}

// DecodeCommit reads what Encode wrote.
func DecodeCommit(data []byte) (Commit, error) {
	r := wire.NewReader(data)
	c := Commit{r.Name(maxKindName), r.Time(), r.Blob(maxSigned), r.Hash(), wire.List(r, maxCount, (*wire.Reader).Uint32), nil}
	c.Picks = wire.List(r, maxCount, func(r *wire.Reader) Pick { return Pick{r.Uint32(), r.Bool(), r.Prefix(), route.Read(r)} })
	return c, r.End()
}

// SignHead vouches for a log up to a Head record of that time.
func SignHead(key *sign.Key, at time.Time, chain sign.Digest) sign.Signed {
	return key.Sign(headDomain, append(wire.AppendTime(nil, at), chain[:]...))
}

// OpenHead checks a head that one network signed.
func OpenHead(keys sign.Opener, asn uint32, s sign.Signed) (at time.Time, chain sign.Digest, err error) {
	signer, body, err := keys.Open(headDomain, s)
	if err == nil && signer != asn {
		err = errors.New("another network signed it")
	}
	r := wire.NewReader(body)
	if at, chain = r.Time(), r.Hash(); err == nil {
		err = r.End()
	}
	return at, chain, err
}

// Schemes are the kinds of promise, by the names that they have in the log and on the wire.
var Schemes = map[string]*vpref.Scheme{bitproof.Scheme.Name: bitproof.Scheme, disclose.Scheme.Name: disclose.Scheme}

// Scheme returns the one that t belongs to.
func (t Tagged) Scheme() (*vpref.Scheme, error) {
	if Schemes[t.Kind] == nil {
		return nil, fmt.Errorf("%q is not a kind of promise that this build knows; upgrade routeproof", t.Kind)
	}
	return Schemes[t.Kind], nil
}

// ParsePolicies reads the texts of a Policies record.
func ParsePolicies(texts []Tagged, key *sign.Key) (all []*vpref.Elector, err error) {
	for _, text := range texts {
		scheme, err := text.Scheme()
		if err != nil {
			return nil, err
		}
		e, err := scheme.Parse("the promises in the log", text.Data, key)
		if err != nil {
			return nil, err
		}
		all = append(all, e)
	}
	return all, nil
}

// OpenTerms reads the body of a Terms record, which must be from one network to another
// at a point. It leaves out the kinds that this build does not know.
func OpenTerms(keys sign.Opener, body []byte, elector, neighbour uint32, point string) (map[string]*vpref.Terms, error) {
	list, err := DecodeTagged(body)
	all := map[string]*vpref.Terms{}
	for _, t := range list {
		if Schemes[t.Kind] == nil {
			continue
		}
		terms, err := Schemes[t.Kind].OpenTerms(keys, t.Data)
		if err != nil {
			return nil, err
		} else if terms.Elector != elector || terms.Point != point || terms.Neighbour != neighbour {
			return nil, errors.New("its terms are for other networks, or another point")
		}
		all[t.Kind] = terms
	}
	return all, err
}

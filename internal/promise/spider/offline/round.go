package offline

import (
	"fmt"
	"maps"
	"slices"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	roundDomain = "offline round"
	roundFile   = "round.secret"
	maxRound    = 2<<30 - 1
)

// A savedRound is all that a commitment is rebuilt from. It is signed, as proofs
// from a damaged one could be evidence against its own elector.
type savedRound struct {
	commitment *vpref.Commitment
	seed       mtt.Seed
	promises   []byte
	state      vpref.State
}

func appendEntry(out []byte, e route.Entry) []byte {
	return wire.AppendBlob(wire.AppendPrefix(out, e.Prefix), e.Route)
}

func (s *savedRound) sign(key *sign.Key) (sign.Signed, error) {
	body := wire.AppendBlob(append(wire.AppendBlob(nil, s.commitment.Signed), s.seed[:]...), s.promises)
	body = wire.AppendList(body, slices.Sorted(maps.Keys(s.state)), func(out []byte, asn uint32) []byte {
		return wire.AppendList(wire.AppendList(wire.AppendUint(out, asn), s.state[asn].Inputs, appendEntry), s.state[asn].Exports, appendEntry)
	})
	if len(body) > maxRound-sign.Overhead {
		return nil, fmt.Errorf("the routes take %d MiB, and the limit is 2 GiB; give dumps with fewer peers", len(body)>>20)
	}
	return key.Sign(roundDomain, body), nil
}

func openRound(keys sign.Opener, signed sign.Signed) (s *savedRound, err error) {
	_, body, err := keys.Open(roundDomain, signed)
	if err != nil {
		return nil, fmt.Errorf("it is damaged, or was made with another key: %w", err)
	}
	r, routes := wire.NewReader(body), interned{}
	commitment := r.Blob(vpref.MaxCommitment)
	s = &savedRound{seed: r.Hash(), promises: slices.Clone(r.Blob(3 * config.MaxFileSize)), state: vpref.State{}}
	entry := func(r *wire.Reader) route.Entry {
		return route.Entry{Prefix: r.Prefix(), Route: routes.get(route.Read(r))}
	}
	for n := r.Int(maxRound); n > 0 && r.Err() == nil; n-- {
		asn := r.Uint32()
		s.state[asn] = vpref.Session{Inputs: wire.List(r, maxRound, entry), Exports: wire.List(r, maxRound, entry)}
	}
	if err := r.End(); err != nil {
		return nil, err
	}
	s.commitment, err = vpref.OpenCommitment(keys, slices.Clone(commitment))
	return s, err
}

package gmw

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/cloudflare/circl/group"
	"github.com/cloudflare/circl/ot/simot"
)

const (
	// kappa is the security parameter, and so the number of base transfers each way.
	kappa    = 128
	seedSize = kappa / 8
)

// seeds are the outcome of the base transfers in both directions.
type seeds struct {
	// pairs are what we offered. They let us receive extended transfers.
	pairs [kappa][2][seedSize]byte
	// chosen are what we took with the bits of secret. They let us send extended transfers.
	chosen [kappa][seedSize]byte
	secret [seedSize]byte
	// session is the same for both parties, and new on each connection.
	session [sha256.Size]byte
}

func (s *seeds) choice(i int) int { return int(s.secret[i/8] >> (i % 8) & 1) }

// transferSeeds runs Chou and Orlandi's "simplest" oblivious transfer
// (LATINCRYPT 2015) on P-256, as CIRCL implements it.
func transferSeeds(c Channel, first bool) (*seeds, error) {
	s := new(seeds)
	rand.Read(s.secret[:])
	var senders [kappa]simot.Sender
	var receivers [kappa]simot.Receiver
	var points [kappa]group.Element
	for i := range senders {
		rand.Read(s.pairs[i][0][:])
		rand.Read(s.pairs[i][1][:])
		points[i] = senders[i].InitSender(group.P256, s.pairs[i][0][:], s.pairs[i][1][:], i)
	}
	if _, err := swapPoints(c, &points, first); err != nil {
		return nil, err
	}
	for i := range receivers {
		points[i] = receivers[i].Round1Receiver(group.P256, s.choice(i), i, points[i])
	}
	transcript, err := swapPoints(c, &points, first)
	if err != nil {
		return nil, err
	}
	s.session = sha256.Sum256(append([]byte("routeproof sixpack session v1"), transcript...))

	var ours []byte
	for i := range senders {
		e0, e1 := senders[i].Round2Sender(points[i])
		ours = append(append(ours, e0...), e1...)
	}
	theirs, err := swap(c, ours)
	if err != nil {
		return nil, err
	}
	for i, size := 0, len(theirs)/kappa; i < kappa; i++ {
		pair := theirs[i*size:][:size]
		if err := receivers[i].Round3Receiver(pair[:size/2], pair[size/2:], s.choice(i)); err != nil {
			return nil, fmt.Errorf("a base transfer failed: %w", err)
		}
		copy(s.chosen[i][:], receivers[i].Returnmc())
	}
	return s, nil
}

// swapPoints replaces our points with the peer's, and returns both messages, the first party's first.
func swapPoints(c Channel, points *[kappa]group.Element, first bool) ([]byte, error) {
	var ours []byte
	for _, p := range points {
		encoded, err := p.MarshalBinary()
		if err != nil {
			return nil, err
		}
		ours = append(ours, encoded...)
	}
	theirs, err := swap(c, ours)
	if err != nil {
		return nil, err
	}
	for i, size := 0, len(theirs)/kappa; i < kappa; i++ {
		if points[i] = group.P256.NewElement(); points[i].UnmarshalBinary(theirs[i*size:][:size]) != nil {
			return nil, errors.New("the other server sent a point that is not on the curve")
		}
	}
	if first {
		return slices.Concat(ours, theirs), nil
	}
	return slices.Concat(theirs, ours), nil
}

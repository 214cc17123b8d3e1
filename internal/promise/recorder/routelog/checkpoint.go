package routelog

import (
	"bytes"
	"compress/flate"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

const (
	checkpointMagic  = "routeproof spider checkpoint v1\n"
	checkpointDomain = "checkpoint"
	maxSection       = 1<<31 - 1
)

// A Snapshot is a whole state at one moment.
type Snapshot struct {
	Policies []byte
	Sessions map[uint32]*SessionSnapshot
}

// A SessionSnapshot is one neighbour's part.
type SessionSnapshot struct {
	In, Out *TableSnapshot
	rest    Session
}

// Snapshot begins one, as Table.Snapshot does.
func (b *State) Snapshot() *Snapshot {
	p := &Snapshot{b.Policies, map[uint32]*SessionSnapshot{}}
	for asn, a := range b.Sessions {
		p.Sessions[asn] = &SessionSnapshot{a.In.Snapshot(), a.Out.Snapshot(),
			Session{Stream{Seq: a.In.Seq, Recent: a.In.Recent}, Stream{Seq: a.Out.Seq, Recent: a.Out.Recent}, a.Terms, a.Head}}
	}
	return p
}

// Merge makes the snapshot readable.
func (p *Snapshot) Merge(readers sync.Locker) {
	for _, a := range p.Sessions {
		a.In.Merge(readers)
		a.Out.Merge(readers)
	}
}

// Adopt ends a snapshot.
func (b *State) Adopt(p *Snapshot) {
	for asn, a := range p.Sessions {
		b.Sessions[asn].In.Adopt(a.In)
		b.Sessions[asn].Out.Adopt(a.Out)
	}
}

// Checkpoint returns the file for a segment that begins at a time, with a chain.
// Each neighbour has a section of its own, which a replay for another can skip.
func (p *Snapshot) Checkpoint(key *sign.Key, at time.Time, chain sign.Digest) []byte {
	deflate, _ := flate.NewWriter(nil, 4) // the level is valid
	body := wire.AppendList(wire.AppendBlob(nil, p.Policies), slices.Sorted(maps.Keys(p.Sessions)), func(out []byte, asn uint32) []byte {
		a := p.Sessions[asn]
		var packed bytes.Buffer
		deflate.Reset(&packed)
		plain := wire.AppendBlob(wire.AppendList(nil, a.rest.Terms, wire.AppendBlob), a.rest.Head)
		_, _ = deflate.Write(appendStream(appendStream(plain, a.rest.In, a.In.Sorted), a.rest.Out, a.Out.Sorted)) // a Buffer cannot fail
		_ = deflate.Close()
		return wire.AppendBlob(wire.AppendUint(out, asn), packed.Bytes())
	})
	digest := sign.Hash(checkpointDomain, body)
	signed := key.Sign(checkpointDomain, slices.Concat(wire.AppendTime(nil, at), chain[:], digest[:]))
	return append(wire.AppendBlob([]byte(checkpointMagic), signed), body...)
}

// appendStream writes columns, which compress well: the distinct routes, the
// prefixes, and for each how far back in the first column its route is.
func appendStream(out []byte, s Stream, t *Sorted) []byte {
	out = wire.AppendList(wire.AppendUint(out, s.Seq), s.Recent, func(out []byte, r Receipt) []byte {
		return wire.AppendBlob(wire.AppendTime(append(wire.AppendUint(out, r.Seq), r.ID[:]...), r.Time), r.Data)
	})
	var routes, prefixes, uses []byte
	numbers := map[Entry]int{}
	for i, e := range t.first {
		h := t.at(i)
		n, known := numbers[h]
		if !known {
			n, routes = len(numbers), wire.AppendUint(wire.AppendBlob(wire.AppendBlob(routes, h.Route), h.Source.Tags()), uint64(h.Since))
		}
		prefixes, uses = wire.AppendPrefix(prefixes, e.Prefix), wire.AppendUint(uses, len(numbers)-n)
		numbers[h] = n
	}
	return slices.Concat(wire.AppendUint(out, len(numbers)), routes, wire.AppendUint(nil, len(t.first)), prefixes, uses)
}

func (s *Stream) read(r *wire.Reader, sender uint32) {
	s.Seq, s.Recent = r.Uint(1<<63-1), wire.List(r, MaxUnacked, func(r *wire.Reader) Receipt {
		return Receipt{r.Uint(1<<63 - 1), r.Hash(), r.Time(), slices.Clone(r.Blob(message.MaxBatch))}
	})
	routes := wire.List(r, maxCount, func(r *wire.Reader) Entry {
		m := message.Message{Route: route.Read(r), Received: route.ReadTags(r)}
		return Entry{m.Route, m.Source(sender), int64(r.Uint(1<<63 - 1))}
	})
	prefixes, seen := wire.List(r, maxCount, (*wire.Reader).Prefix), 0
	room := len(prefixes) + len(prefixes)/spare
	s.sorted.first, s.sorted.rest = make(route.Table, 0, room), make([]remainder, 0, room)
	for _, p := range prefixes {
		n := seen - r.Int(seen)
		if r.Err() != nil || n >= len(routes) {
			r.Fail("a prefix has no route")
			return
		}
		seen = max(seen, n+1)
		s.sorted.add(p, routes[n])
		s.Count[route.Family(p)]++
	}
	if err := s.sorted.first.Validate(); err != nil {
		r.Fail("%w", err)
	}
}

// restore fills a new state from the checkpoint of a time, and returns its chain.
func (b *State) restore(keys sign.Opener, at time.Time, data []byte) (chain sign.Digest, err error) {
	rest, ok := bytes.CutPrefix(data, []byte(checkpointMagic))
	signed := wire.NewReader(rest).Blob(maxSigned)
	if !ok || signed == nil {
		return chain, errors.New("it is not a checkpoint of version 1")
	}
	body := rest[len(wire.AppendBlob(nil, signed)):]
	signer, statement, err := keys.Open(checkpointDomain, signed)
	if err != nil {
		return chain, err
	}
	r := wire.NewReader(statement)
	taken := r.Time()
	if chain = r.Hash(); r.Hash() != sign.Hash(checkpointDomain, body) || signer != b.Own || !taken.Equal(at) {
		return chain, errors.New("it is not the one that was signed")
	}
	return chain, b.readSessions(body)
}

func (b *State) readSessions(body []byte) error {
	r := wire.NewReader(body)
	b.Policies = slices.Clone(r.Blob(journal.MaxBody))
	for n := r.Int(maxCount); n > 0 && r.Err() == nil; n-- {
		asn, packed := r.Uint32(), r.Blob(maxSection)
		if b.Only != 0 && asn != b.Only {
			continue
		}
		plain, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(packed)), maxSection))
		a, section := b.Session(asn), wire.NewReader(plain)
		a.Terms = wire.List(section, keptTerms, func(r *wire.Reader) []byte { return slices.Clone(r.Blob(journal.MaxBody)) })
		a.Head = slices.Clone(section.Blob(maxSigned))
		a.In.read(section, asn)
		a.Out.read(section, b.Own)
		if err = errors.Join(err, section.End()); err != nil {
			return fmt.Errorf("the section of AS%d: %w", asn, err)
		}
	}
	return r.End()
}

package message

import (
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
)

// An Excerpt proves one message of a batch to anybody. Of the rest it shows only
// the header and how many there are.
type Excerpt []byte

// Show says which of a message's communities an Excerpt shows.
type Show uint8

// The choices. The kind, the prefix and the path are always shown.
const (
	ShowTags     Show = 1 << iota // those of Route
	ShowReceived                  // Received
)

// ShowTagsIf shows the communities of Route, or none.
func ShowTagsIf(wanted bool) Show {
	if wanted {
		return ShowTags
	}
	return 0
}

const saltSize = 16

// salts returns one salt for the message, one for its tags and one for Received.
func (b *Batch) salts(i int) (message, tags, received []byte) {
	s := sha512.Sum512(wire.AppendUint(append([]byte("routeproof spider v1 salts\x00"), b.seed[:]...), i))
	return s[:saltSize], s[saltSize : 2*saltSize], s[2*saltSize : 3*saltSize]
}

func tagsDigest(salt []byte, t route.Tags) sign.Digest { return sign.Hash("tags", salt, []byte(t)) }

// core is what an excerpt always shows of a message.
func (m Message) core() []byte {
	return wire.AppendBlob(wire.AppendPrefix([]byte{byte(m.Kind)}, m.Prefix), m.Route.With(""))
}

func leaf(salt []byte, m Message, tags, received sign.Digest) sign.Digest {
	return sign.Hash("message", salt, m.core(), tags[:], received[:])
}

// levels returns the tree from the leaves up. The odd one of a level moves up as it is.
func (b *Batch) levels() [][]sign.Digest {
	level := make([]sign.Digest, len(b.Messages))
	for i, m := range b.Messages {
		salt, tags, received := b.salts(i)
		level[i] = leaf(salt, m, tagsDigest(tags, m.Route.Tags()), tagsDigest(received, m.Received))
	}
	levels := [][]sign.Digest{level}
	for len(level) > 1 {
		above := make([]sign.Digest, len(level)/2, len(level)/2+1)
		mtt.HashPairs(above, level[:2*len(above)])
		level = append(above, level[2*len(above):]...)
		levels = append(levels, level)
	}
	return levels
}

func rootOf(levels [][]sign.Digest) sign.Digest { return levels[len(levels)-1][0] }

// Excerpt returns the proof of Messages[i].
func (b *Batch) Excerpt(i int, show Show) Excerpt {
	m := b.Messages[i]
	salt, tags, received := b.salts(i)
	out := slices.Concat(wire.AppendUint(wire.AppendBlob(nil, b.signed), i), []byte{byte(show)}, salt, m.core())
	out = appendTags(out, show&ShowTags != 0, tags, m.Route.Tags())
	out = appendTags(out, show&ShowReceived != 0, received, m.Received)
	for _, level := range b.tree() {
		if i^1 < len(level) {
			out = append(out, level[i^1][:]...)
		}
		i /= 2
	}
	return out
}

func appendTags(out []byte, shown bool, salt []byte, t route.Tags) []byte {
	if shown {
		return wire.AppendBlob(append(out, salt...), t)
	}
	digest := tagsDigest(salt, t)
	return append(out, digest[:]...)
}

func readTags(r *wire.Reader, shown bool) (route.Tags, sign.Digest) {
	if !shown {
		return "", r.Hash()
	}
	salt, t := r.Bytes(saltSize), route.ReadTags(r)
	return t, tagsDigest(salt, t)
}

// A Quote is a checked Excerpt. Communities that it does not show are empty.
type Quote struct {
	Header
	Message
	Shown Show
	// Batch is the ID of the batch, and Index the message's place in it.
	Batch sign.Digest
	Index int
}

// After reports whether q came after other, in the same stream.
func (q *Quote) After(other *Quote) bool {
	return q.From == other.From && q.To == other.To && q.Point == other.Point &&
		(q.Seq > other.Seq || q.Batch == other.Batch && q.Index > other.Index)
}

// Open checks an excerpt.
func (e Excerpt) Open(keys sign.Opener) (*Quote, error) {
	q, err := e.open(keys)
	if err != nil {
		return nil, fmt.Errorf("the quoted message is refused: %w", err)
	}
	return q, nil
}

func (e Excerpt) open(keys sign.Opener) (*Quote, error) {
	r := wire.NewReader(e)
	signed := sign.Signed(r.Blob(maxHeader))
	q := &Quote{Batch: signed.Digest(), Index: r.Int(MaxMessages), Shown: Show(r.Int(int(ShowTags | ShowReceived)))}
	salt := r.Bytes(saltSize)
	q.Kind, q.Prefix, q.Route = Kind(r.Int(kindMask)), r.OptionalPrefix(), route.Read(r)
	tags, tagsHash := readTags(r, q.Shown&ShowTags != 0)
	received, receivedHash := readTags(r, q.Shown&ShowReceived != 0)
	if r.Err() != nil {
		return nil, r.Err()
	}
	h, err := openHeader(keys, signed)
	if err != nil {
		return nil, err
	}
	if q.Index >= h.count || q.Route.Tags() != "" || (q.Kind == Reannounce) != (h.Seq == 0) {
		return nil, errors.New("it does not fit its batch")
	}
	q.Header, q.Route, q.Received = h.Header, q.Route.With(tags), received
	node := []sign.Digest{leaf(salt, q.Message, tagsHash, receivedHash)}
	for i, width := q.Index, h.count; width > 1; i, width = i/2, (width+1)/2 {
		if i^1 < width {
			var pair [2]sign.Digest
			pair[i&1], pair[i&1^1] = node[0], r.Hash()
			mtt.HashPairs(node, pair[:])
		}
	}
	if err := r.End(); err != nil {
		return nil, err
	}
	if node[0] != h.root {
		return nil, errors.New("it is not one that was signed")
	}
	return q, q.validate()
}

// Logged is a message in its batch, as a log holds it. The zero value is none.
type Logged struct {
	Batch *Batch
	Index int
	// Ack is the recipient's, if the log has it.
	Ack sign.Signed
}

// Message returns the message, which must exist.
func (l Logged) Message() Message { return l.Batch.Messages[l.Index] }

// Excerpt returns the message's proof, or nil.
func (l Logged) Excerpt(show Show) Excerpt {
	if l.Batch == nil {
		return nil
	}
	return l.Batch.Excerpt(l.Index, show)
}

// Last holds one network's last message for a prefix in each direction of a session.
type Last struct{ Sent, Received Logged }

package bitproof

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var update = flag.Bool("update", false, "write docs/reference/vectors/spider.json anew")

type vectors struct {
	KeySeeds map[uint32]string `json:"key_seeds"`
	Promises string            `json:"promises"`
	Seed     string            `json:"seed"`
	Inputs   []string          `json:"inputs"`
	Vectors  []vector          `json:"vectors"`
}

// A vector is valid and has a meaning, or is invalid and has an error.
type vector struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	Hex     string `json:"hex"`
	Meaning string `json:"meaning,omitempty"`
	Error   string `json:"error,omitempty"`
}

// meaning reads a vector. A proof is the consumer's, for the state of the vectors.
func meaning(kind string, data []byte) (string, error) {
	say := func(err error, text func() string) (string, error) {
		if err != nil {
			return "", err
		}
		return text(), nil
	}
	switch kind {
	case "batch":
		b, err := message.Open(keys, data)
		return say(err, func() string { return fmt.Sprint(b.Header, b.Messages[0].Prefix, b.Messages[0].Route, len(b.Messages)) })
	case "excerpt":
		q, err := message.Excerpt(data).Open(keys)
		return say(err, func() string { return fmt.Sprint(q.Header, q.Index, q.Prefix, q.Route) })
	case "ack":
		a, err := message.OpenAck(keys, data)
		return say(err, func() string { return fmt.Sprintf("%d %d %d %s %x", a.From, a.To, a.Seq, a.Time, a.Batch) })
	case "terms":
		terms, err := classes.OpenTerms(keys, data)
		return say(err, func() string { return terms.Summary().String() })
	case "commitment":
		c, err := vpref.OpenCommitment(keys, data)
		return say(err, func() string { return fmt.Sprintf("%d %s policy %x root %x", c.Elector, c.Time, c.Policy, c.Root) })
	case "proof":
		report, err := checker(commit(exporting(short)), consumer).Check(ctx, bytes.NewReader(data), route.All())
		return say(err, func() string { return string(Must(json.Marshal(report))) })
	}
	file, err := evidence.Read(bytes.NewReader(data))
	if err != nil {
		return "", err
	}
	v, err := file.Verify(keys)
	return v.Explanation, err
}

func makeVectors() vectors {
	seed := mtt.Seed{7}
	v := vectors{
		KeySeeds: map[uint32]string{}, Promises: policyText, Seed: hex.EncodeToString(seed[:]),
		Inputs: []string{fmt.Sprint(target, " ", short), fmt.Sprint(target, " ", long)},
	}
	for asn := range keys {
		v.KeySeeds[asn] = fmt.Sprintf("%02x%062d", asn-64499, 0)
	}
	add := func(name, kind string, data []byte) {
		text, err := meaning(kind, data)
		next := vector{name, kind, hex.EncodeToString(data), text, ""}
		if err != nil {
			next.Error = err.Error()
		}
		v.Vectors = append(v.Vectors, next)
	}
	valid := func(name, kind string, data []byte) {
		altered := bytes.Clone(data)
		altered[len(data)-3] ^= 1
		add(name, kind, data)
		add("invalid: "+name+", altered", kind, altered)
		add("invalid: "+name+", truncated", kind, data[:len(data)/2])
	}
	b := Must(message.Seal(keyOf(near), message.Header{To: 64500, Seq: 1, Time: longAgo}, []message.Message{
		{Prefix: target, Route: short}, {Prefix: wide(2)[near].Inputs[1].Prefix, Route: short}, {Kind: message.Withdraw, Prefix: unrouted},
	}))
	r := commit(exporting(short))
	valid("a batch", "batch", b.Marshal())
	valid("an excerpt", "excerpt", b.Excerpt(1, message.ShowTags))
	valid("an acknowledgment", "ack", imported(b).Ack)
	valid("a producer's terms", "terms", checker(r, near).Terms.Signed)
	add("a consumer's terms", "terms", checker(r, consumer).Terms.Signed)
	valid("a commitment", "commitment", r.Signed)
	add("invalid: a commitment of version 2", "commitment", slices.Concat([]byte{2}, r.Signed[1:]))
	add("invalid: an acknowledgment as a commitment", "commitment", imported(b).Ack)
	add("invalid: a commitment from a stranger", "commitment", sign.FromSeed(64499, seed).Sign("commitment", nil))
	valid("a proof", "proof", prove(r, consumer, route.All()))
	add("invalid: a producer's proof for the consumer", "proof", prove(r, near, route.All()))
	add("invalid: an oversized part", "proof", []byte(Scheme.FirstLine+"\x00\x80\x00\x01"))

	filtered := commit(vpref.State{far: {Inputs: one(long)}})
	ch := Must(challenge(filtered, near, imported(b)))
	add("a failed challenge", "evidence", Must(ch.Judge(keys, answer(filtered, ch, vpref.Latest{})))[0].Evidence.Marshal())
	twoFaces, _ := vpref.Compare(r.Commitment, filtered.Commitment)
	add("an equivocation", "evidence", twoFaces.Evidence.Marshal())
	add("invalid: one commitment twice", "evidence", (&evidence.File{Kind: string(vpref.Equivocation), Items: map[string][]byte{"first": r.Signed, "second": r.Signed}}).Marshal())
	broken := commit(exporting(long))
	e := Must(checker(broken, consumer).Check(ctx, bytes.NewReader(prove(broken, consumer, route.Only(target))), route.Only(target))).Findings[0].Evidence
	add("a better route", "evidence", e.Marshal())
	e.Items["proof"] = prove(r, consumer, route.Only(target))[len(Scheme.FirstLine)+4:]
	add("invalid: a better route, from an honest proof", "evidence", e.Marshal())
	return v
}

func TestVectors(t *testing.T) {
	path, fresh := filepath.Join(Root(t), "docs", "reference", "vectors", "spider.json"), makeVectors()
	if *update {
		Check(t, os.WriteFile(path, append(Must(json.MarshalIndent(fresh, "", " ")), '\n'), 0o644))
	}
	var stored vectors
	Check(t, json.Unmarshal(Must(os.ReadFile(path)), &stored))
	if len(stored.Vectors) != len(fresh.Vectors) {
		t.Fatalf("%d vectors are stored, want %d", len(stored.Vectors), len(fresh.Vectors))
	}
	for i, v := range stored.Vectors {
		text, err := meaning(v.Type, Must(hex.DecodeString(v.Hex)))
		if (err != nil) != strings.HasPrefix(v.Name, "invalid") || text != v.Meaning || err != nil && err.Error() != v.Error {
			t.Errorf("%s reads as %q, %v", v.Name, text, err)
		}
		// What holds no batch has no randomness but the seed's.
		if slices.Contains([]string{"terms", "commitment", "proof"}, v.Type) && v.Meaning != "" && v.Hex != fresh.Vectors[i].Hex {
			t.Errorf("%s is now written otherwise, so stored commitments could not be rebuilt", v.Name)
		}
	}
}

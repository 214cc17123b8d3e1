package disclose_test

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/mtt"
	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/review"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var update = flag.Bool("update", false, "write docs/reference/vectors/pvr.json anew")

type vectors struct {
	KeySeeds map[uint32]string `json:"key_seeds_hex"`
	Policy   string            `json:"policy"`
	Seed     string            `json:"seed_hex"`
	Routes   string            `json:"routes"`
	Vectors  []vector          `json:"vectors"`
}

// A vector is valid and has a meaning, or is invalid and has an error.
type vector struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	Data    []byte `json:"base64"`
	Meaning string `json:"meaning,omitempty"`
	Error   string `json:"error,omitempty"`
}

// A fixture is figure 2, kept.
type fixture struct {
	*disclose.Elector
	ring  sign.Ring
	round *vpref.Round
	terms *vpref.Terms
}

func newFixture() fixture {
	e := sealed(figure2)
	return fixture{e, sign.RingOf(slices.Collect(maps.Values(keys))...), Must(e.Commit(context.Background(), figure2State, start, mtt.Seed{7})), Must(e.TermsOf(consumer))}
}

func (f fixture) check(data []byte) (*vpref.Report, error) {
	c := vpref.Checker{Keys: f.ring, Terms: f.terms, Commitment: f.round.Commitment, View: vpref.View{Session: figure2State[consumer]}}
	return c.Check(context.Background(), bytes.NewReader(data), route.All())
}

func (f fixture) read(v vector) (meaning string, err error) {
	switch v.Type {
	case "terms":
		t, err := disclose.OpenTerms(f.ring, v.Data)
		if err != nil {
			return "", err
		}
		r := review.Review([]review.Subject{{Terms: t}})
		return fmt.Sprintf("policy %x, graph %q, %d promise", t.Digest, r.Learns[0].Graph, len(r.Promises)), nil
	case "commitment":
		c, err := vpref.OpenCommitment(f.ring, v.Data)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf("%s, policy %x, root %x", c.When(), c.Policy, c.Root), nil
	case "disclosure":
		report, err := f.check(v.Data)
		if err != nil {
			return "", err
		}
		return string(Must(json.Marshal(report))), nil
	}
	verdict, err := Must(evidence.Read(bytes.NewReader(v.Data))).Verify(f.ring)
	return verdict.Explanation, err
}

func (f fixture) vectors() vectors {
	ctx := context.Background()
	all := vectors{
		KeySeeds: map[uint32]string{}, Policy: figure2, Seed: fmt.Sprintf("07%062d", 0),
		Routes: fmt.Sprintf("To %s the elector has %s and %s, and gives AS%d the second.", watched, long, short, consumer),
	}
	for _, asn := range []uint32{elector, 64502} {
		all.KeySeeds[asn] = fmt.Sprintf("%02x%062d", byte(asn), 0)
	}
	add := func(name, kind string, data []byte) {
		v := vector{Name: name, Type: kind, Data: data}
		var err error
		if v.Meaning, err = f.read(v); err != nil {
			v.Error = err.Error()
		}
		all.Vectors = append(all.Vectors, v)
	}
	producer, honest := Must(f.TermsOf(64502)), disclosure(ctx, f.round, consumer, nil)
	add("the consumer's terms", "terms", f.terms.Signed)
	add("a producer's terms", "terms", producer.Signed)
	add("invalid: terms that hide a duty", "terms", Must(f.HideEdges(64502)))
	add("invalid: a commitment as terms", "terms", f.round.Signed)
	add("the commitment", "commitment", f.round.Signed)
	add("the consumer's disclosure", "disclosure", honest)
	add("invalid: a truncated disclosure", "disclosure", honest[:100])
	add("invalid: a disclosure of version 2", "disclosure", bytes.Replace(honest[:100], []byte("v1"), []byte("v2"), 1))
	add("invalid: an oversized part", "disclosure", append(frame(), 0, 0x80, 0, 1))
	add("invalid: another neighbour's disclosure", "disclosure", disclosure(ctx, f.round, 64503, nil))

	broken := maps.Clone(figure2State)
	broken[consumer] = vpref.Session{Exports: route.Table{{Prefix: watched, Route: long}}}
	found := check(ctx, f.Elector, Must(f.Commit(ctx, broken, start, mtt.Seed{7})), consumer, vpref.View{Session: broken[consumer]}).Findings[0].Evidence
	add("evidence of a shorter route", "evidence", found.Marshal())
	found.Items["commitment"], found.Items["disclosure"] = f.round.Signed, honest[len(frame(nil)):]
	add("invalid: the same from the honest disclosure", "evidence", found.Marshal())

	ch := Must(vpref.NewChallenge(keys[64502], producer, f.round.Commitment, watched, vpref.Grounds{}))
	answer := vpref.SignAnswer(keys[elector], ch, disclosure(ctx, f.round, 64502, nil)[len(frame(nil)):], vpref.Latest{})
	add("evidence of a failed challenge", "evidence", Must(ch.Judge(f.ring, answer))[0].Evidence.Marshal())
	return all
}

// Nothing here is random, so the stored bytes must be both read and written as before.
// Otherwise a recorder could not rebuild the commitments in its log.
func TestVectors(t *testing.T) {
	path, fresh := filepath.Join(Root(t), "docs", "reference", "vectors", "pvr.json"), newFixture().vectors()
	if *update {
		Check(t, os.WriteFile(path, append(Must(json.MarshalIndent(fresh, "", " ")), '\n'), 0o644))
	}
	var stored vectors
	if Check(t, json.Unmarshal(Must(os.ReadFile(path)), &stored)); len(stored.Vectors) != len(fresh.Vectors) {
		t.Fatalf("%d vectors are stored, want %d", len(stored.Vectors), len(fresh.Vectors))
	}
	for i, v := range stored.Vectors {
		if now := fresh.Vectors[i]; !bytes.Equal(v.Data, now.Data) {
			t.Errorf("%s is now written otherwise", v.Name)
		} else if v.Meaning != now.Meaning || v.Error != now.Error || (v.Error != "") != strings.HasPrefix(v.Name, "invalid") {
			t.Errorf("%s reads as %q, %q", v.Name, now.Meaning, now.Error)
		}
	}
}

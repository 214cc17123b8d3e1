package sim

import (
	"bytes"
	"context"
	"flag"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/bitproof"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	"github.com/routeproof/routeproof/internal/promise/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var ctx = context.Background()

// enough is how often some kind of case must come up in the hundred that a property draws.
var enough = 100

// TestMain has a short run draw 30 cases, as each signs and checks whole rounds.
func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() {
		enough = 30
		_ = flag.Set("rapid.checks", "150") // of which rapid then draws a fifth
	}
	m.Run()
}

type breach struct {
	consumer uint32
	prefix   netip.Prefix
}

func (m *model) breaches() (list []breach) {
	for _, asn := range consumers {
		for _, p := range prefixes {
			if m.broken(asn, p, m.exports[asn][p]) {
				list = append(list, breach{asn, p})
			}
		}
	}
	return list
}

// proven returns what a third party makes of the neighbours' evidence files.
func proven(t *rapid.T, s *Network, outcomes []Outcome) (verdicts []evidence.Verdict) {
	for _, o := range outcomes {
		for _, f := range o.Findings {
			if f.Evidence == nil {
				continue
			}
			v, err := Must(evidence.Read(bytes.NewReader(f.Evidence.Marshal()))).Verify(s.Ring)
			if err != nil || v.Accused != elector || v.Explanation != f.Text {
				t.Fatalf("the evidence for %q gives %+v, %v", f.Text, v, err)
			}
			verdicts = append(verdicts, v)
		}
	}
	return verdicts
}

func TestATruthfulCommitmentShowsExactlyTheBreaches(t *testing.T) {
	kinds := map[string]bool{}
	Property(t, func(t *rapid.T) {
		m, s := draw(t, rapid.IntRange(0, 3).Draw(t, "honest") == 3)
		outcomes := Must(s.Verify(ctx, Must(s.Commit(ctx, Cheat{}))))
		var got []breach
		for _, v := range proven(t, s, outcomes) {
			got, kinds[v.Kind] = append(got, breach{v.Neighbour, v.Prefix}), true
		}
		findings := 0
		for _, o := range outcomes {
			findings += len(o.Findings)
		}
		if want := m.breaches(); !slices.Equal(got, want) || findings != len(want) {
			t.Fatalf("proven %v, want %v; all outcomes: %+v", got, want, outcomes)
		}
	})
	if len(kinds) != 3 {
		t.Errorf("the cases showed only %v", kinds)
	}
}

// hide returns a state in which one breach is gone: without the better routes, or
// with an export that keeps the promise.
func (m *model) hide(s *Network, b breach, lieAboutExport bool) vpref.State {
	state := s.State()
	if lieAboutExport {
		choices := m.choices(b.prefix)
		kept := choices[slices.IndexFunc(choices, func(r plain) bool { return !m.broken(b.consumer, b.prefix, r) })]
		state[b.consumer] = vpref.Session{Inputs: state[b.consumer].Inputs, Exports: state[b.consumer].Exports.Patched(route.Entry{Prefix: b.prefix, Route: kept.route()})}
		return state
	}
	given := m.class(b.prefix, m.exports[b.consumer][b.prefix])
	for _, asn := range neighbours {
		if m.prefers[b.consumer][[2]int{m.class(b.prefix, m.usable(asn, b.prefix)), given}] {
			state[asn] = vpref.Session{Inputs: state[asn].Inputs.Patched(route.Entry{Prefix: b.prefix, Route: route.Null}), Exports: state[asn].Exports}
		}
	}
	return state
}

func TestNoCoverUpWorks(t *testing.T) {
	kinds := map[string]bool{}
	Property(t, func(t *rapid.T) {
		m, s := draw(t, false)
		for len(m.breaches()) == 0 {
			m.step(t, s, false)
		}
		b := m.breaches()[0]
		hidden := m.hide(s, b, m.IntN(3) == 0)
		cheat := []Cheat{{Commits: hidden}, {Shows: hidden, Victim: b.consumer}, {Shows: hidden, Victim: b.consumer, Equivocates: true}}[m.IntN(3)]
		verdicts := proven(t, s, Must(s.Verify(ctx, Must(s.Commit(ctx, cheat)))))
		if !slices.ContainsFunc(verdicts, func(v evidence.Verdict) bool { return v.Prefix == b.prefix || !v.Prefix.IsValid() }) {
			t.Fatalf("the breach %v is not proven; only %+v", b, verdicts)
		}
		for _, v := range verdicts {
			kinds[v.Kind] = true
		}
	})
	for _, kind := range []vpref.Kind{vpref.Equivocation, bitproof.BadProof, bitproof.FailedChallenge} {
		if !kinds[string(kind)] {
			t.Errorf("no case showed %s", kind)
		}
	}
}

func proofOf(r *vpref.Round, asn uint32, within route.Range) []byte {
	var proof bytes.Buffer
	if err := r.Prove(ctx, &proof, asn, within, nil); err != nil {
		panic(err)
	}
	return proof.Bytes()
}

func onlyPart(proof []byte) []byte { return proof[bytes.IndexByte(proof, '\n')+5:] }

// Here every neighbour is hostile, and they share their keys and all that an honest
// elector ever signed.
func TestNoEvidenceVerifiesAgainstAnHonestElector(t *testing.T) {
	answered, refuted := 0, 0
	Property(t, func(t *rapid.T) {
		m, s := draw(t, true)
		pool := map[string][][]byte{}
		add := func(item string, data []byte) { pool[item] = append(pool[item], data) }
		accuse := func(kind vpref.Kind, items map[string][]byte) {
			if v, err := (&evidence.File{Kind: string(kind), Items: items}).Verify(s.Ring); err == nil && v.Accused == elector {
				t.Fatalf("evidence against an honest elector verifies: %+v", v)
			}
		}
		for range 2 {
			round := Must(s.Commit(ctx, Cheat{}))[1]
			add("commitment", round.Signed)
			for range 3 {
				asn, p := neighbours[m.IntN(4)], prefixes[m.IntN(len(prefixes))]
				proof := onlyPart(proofOf(round, asn, []route.Range{route.All(), route.Only(p)}[m.IntN(2)]))
				add("proof", proof)
				add("terms", s.Terms[asn].Signed)
				add("prefix", wire.AppendPrefix(nil, p))

				made, err := vpref.NewChallenge(s.Keys[asn], s.Terms[asn], round.Commitment, p, m.hostileGrounds(s, asn, p))
				if err != nil {
					continue
				}
				ch, err := bitproof.Scheme.OpenChallenge(s.Ring, made.Signed)
				if err != nil {
					continue
				}
				answer, err := round.Answer(ch, s.Latest(asn, p), nil)
				if findings, judged := ch.Judge(s.Ring, answer); err != nil || judged != nil || findings != nil {
					t.Fatalf("an honest elector cannot meet a challenge: %v, %v, %+v", err, judged, findings)
				}
				if answered++; len(answer) > len(onlyPart(proofOf(round, asn, route.Only(p))))+200 {
					refuted++
				}
				accuse(bitproof.FailedChallenge, map[string][]byte{"challenge": ch.Signed, "answer": answer})
				add("challenge", ch.Signed)
				add("answer", answer)
				add("answer", vpref.SignAnswer(s.Keys[asn], ch, proof, vpref.Latest{}))
			}
			m.step(t, s, true)
		}
		pool["first"], pool["second"] = pool["commitment"], pool["commitment"]
		for _, kind := range []vpref.Kind{
			vpref.Equivocation, vpref.Equivocation, bitproof.BadProof, bitproof.BadProof, bitproof.BadProof, bitproof.BadProof, bitproof.DeniedInput, bitproof.BetterRoute,
			bitproof.Withheld, bitproof.ForbiddenExport, bitproof.Unwatched, bitproof.FailedChallenge, bitproof.FailedChallenge,
		} {
			items := map[string][]byte{}
			for _, name := range slices.Sorted(maps.Keys(pool)) {
				items[name] = m.forge(s, name, pool[name][m.IntN(len(pool[name]))])
			}
			if kind == bitproof.BadProof {
				items["prefix"] = wire.AppendPrefix(nil, netip.Prefix{})
			}
			accuse(kind, items)
		}
	})
	if answered < enough || refuted < enough*3/10 {
		t.Errorf("only %d challenges were answered, and %d refuted", answered, refuted)
	}
}

// forge now and then alters a statement, and may sign it anew with a neighbour's key.
func (m *model) forge(s *Network, item string, data []byte) []byte {
	if m.IntN(6) > 0 {
		return data
	}
	data = bytes.Clone(data)
	data[m.IntN(len(data))] ^= 1 << m.IntN(8)
	if _, body, err := sign.Signed(data).Unverified(); err == nil && m.IntN(2) == 0 {
		return s.Keys[neighbours[m.IntN(4)]].Sign(item, body)
	}
	return data
}

// hostileGrounds are stale messages, another's messages, or a message that was
// never sent, under the number and the acknowledgment of one that was.
func (m *model) hostileGrounds(s *Network, asn uint32, p netip.Prefix) (g vpref.Grounds) {
	pick := func(streams map[uint32]*Stream) (message.Logged, bool) {
		log := streams[asn].Log
		if m.IntN(8) == 0 {
			log = streams[neighbours[m.IntN(4)]].Log
		}
		if m.IntN(8) > 0 {
			log = slices.DeleteFunc(slices.Clone(log), func(r message.Logged) bool { return r.Message().Prefix != p })
		}
		if len(log) == 0 {
			return message.Logged{}, false
		}
		return log[m.IntN(len(log))], true
	}
	if r, ok := pick(s.In); ok {
		if m.IntN(6) == 0 {
			r.Batch, r.Index = Must(message.Seal(s.Keys[asn], r.Batch.Header, []message.Message{{Prefix: p, Route: route.Via(asn, 5)}})), 0
			if m.IntN(2) == 0 {
				r.Ack = r.Batch.Acknowledge(s.Keys[asn], r.Batch.Time)
			}
		}
		g.Import, g.Ack = r.Batch.Excerpt(r.Index, message.ShowTags*message.Show(min(m.IntN(8), 1))), r.Ack
	}
	if r, ok := pick(s.Out); ok {
		g.Export = r.Batch.Excerpt(r.Index, message.ShowReceived*message.Show(min(m.IntN(8), 1)))
	}
	return g
}

// Two states in which a neighbour's own session is the same, and the others' differ
// at will, give it proofs that differ only in random-looking bytes.
func TestProofsDependOnlyOnTheNeighboursOwnSession(t *testing.T) {
	Property(t, func(t *rapid.T) {
		m, s := draw(t, true)
		asn, full := neighbours[m.IntN(4)], s.State()
		bare := vpref.State{asn: full[asn]}
		busy := maps.Clone(full)
		busy[77] = vpref.Session{Inputs: route.TableOf(map[netip.Prefix]route.Route{
			netip.MustParsePrefix("10.0.0.0/10"): route.Via(77), netip.MustParsePrefix("10.1.2.2/32"): route.Via(77), netip.MustParsePrefix("::/0"): route.Via(77),
		})}
		within := []route.Range{route.All(), route.Subtree(prefixes[1]), route.Only(prefixes[m.IntN(len(prefixes))])}[m.IntN(3)]
		// The bytes that stay the same over fresh commitments are a proof's shape.
		shape := func(state vpref.State) []byte {
			var first []byte
			for i := range 9 {
				proof := proofOf(Must(s.Commit(ctx, Cheat{Commits: state}))[asn], asn, within)
				if i == 0 {
					first = proof
				}
				for j := range first {
					if proof[j] != first[j] {
						first[j] = 0
					}
				}
			}
			return first
		}
		want := shape(full)
		for _, state := range []vpref.State{bare, busy} {
			if got := shape(state); !bytes.Equal(got, want) {
				t.Fatalf("AS%d can tell two states apart:\n%x\n%x", asn, got, want)
			}
		}
	})
}

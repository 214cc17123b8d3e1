package routelog

import (
	"errors"
	"flag"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/journal"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/wire"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var (
	update   = flag.Bool("update", false, "write testdata/v1 again")
	own      = sign.FromSeed(1, [32]byte{1})
	other    = sign.FromSeed(2, [32]byte{2})
	epoch    = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	prefixes = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("192.0.2.0/25"), netip.MustParsePrefix("2001:db8::/32"),
	}
	tags = route.NewTags([]uint32{7}, nil)
)

// A writer keeps a log and its state as the daemon does.
type writer struct {
	Log
	journal *journal.Journal
	state   *State
	now     time.Time
}

func newWriter(dir string) *writer {
	w := &writer{Log{journal.Dir(dir), 1, sign.RingOf(own)}, Must(journal.Open(journal.Dir(dir), epoch)), New(1), epoch}
	if err := w.SaveCheckpoint(epoch, w.state.Snapshot().Checkpoint(own, epoch, sign.Digest{})); err != nil {
		panic(err)
	}
	return w
}

func (w *writer) tick() time.Time {
	w.now = w.now.Add(time.Second)
	return w.journal.Now(w.now)
}

func (w *writer) batch(sent bool, messages ...message.Message) {
	kind, key, to, stream := Received, other, own.ASN, &w.state.Session(2).In
	if sent {
		kind, key, to, stream = Sent, own, other.ASN, &w.state.Session(2).Out
	}
	b := Must(message.Seal(key, message.Header{To: to, Seq: stream.Seq + 1, Time: w.tick()}, messages))
	if w.state.ApplyBatch(w.journal.Append(kind, 2, b.Marshal()), b); sent {
		w.journal.Append(Acked, 2, b.Acknowledge(other, w.now))
	}
}

func (w *writer) head() { w.journal.Append(Head, 0, SignHead(own, w.tick(), w.journal.Chain())) }

func (w *writer) checkpoint() error {
	at, snapshot := w.journal.Cut(w.tick(), 0), w.state.Snapshot()
	snapshot.Merge(new(sync.Mutex))
	w.state.Adopt(snapshot)
	return errors.Join(w.journal.Rotate(at), w.SaveCheckpoint(at, snapshot.Checkpoint(own, at, w.journal.Chain())))
}

func TestReplayEqualsAPlainModel(t *testing.T) {
	Property(t, func(rt *rapid.T) {
		w := newWriter(t.TempDir())
		type state = map[netip.Prefix]message.Message
		sent, model := rapid.Bool().Draw(rt, "sent"), []state{{}}
		sender, stream := map[bool]uint32{true: 1, false: 2}[sent], func(b *State) *Stream {
			return map[bool]*Stream{true: &b.Session(2).Out, false: &b.Session(2).In}[sent]
		}
		for range rapid.IntRange(1, 16).Draw(rt, "steps") {
			next := maps.Clone(model[len(model)-1])
			m := message.Message{Prefix: rapid.SampledFrom(prefixes).Draw(rt, "prefix"), Route: route.Via(sender, rapid.Uint32Range(5, 6).Draw(rt, "origin"))}
			switch rapid.IntRange(0, 9).Draw(rt, "step") {
			case 0:
				Check(rt, w.checkpoint())
			case 1:
				w.batch(sent, message.Message{Kind: message.Reset})
				clear(next)
			case 2, 3:
				w.batch(sent, message.Message{Kind: message.Withdraw, Prefix: m.Prefix})
				delete(next, m.Prefix)
			case 4, 5:
				m.Received = tags
				fallthrough
			default:
				w.batch(sent, m)
				next[m.Prefix] = m
			}
			model = append(model, next)
		}
		Check(rt, w.journal.Close())
		until := rapid.IntRange(0, len(model)-1).Draw(rt, "until")
		from, second := rapid.IntRange(0, until).Draw(rt, "from"), func(n int) time.Time { return epoch.Add(time.Duration(n) * time.Second) }
		replayed := stream(Must(w.Replay(Replay{From: second(from), Until: second(until)})))
		got, last := replayed.Settled(), Must(w.LastMessages(2, prefixes, second(until)))
		for _, p := range prefixes {
			want, h := model[until][p], got.Get(p)
			if h.Route != want.Route || h.Source != want.Source(sender) || got.Routes().Get(p) != h.Route || got.Sources().Get(p) != h.Source ||
				stream(w.state).Get(p).Route != model[len(model)-1][p].Route || replayed.Len() != len(model[until]) {
				rt.Fatalf("%s is %+v; want %+v", p, h, want)
			}
			stood := map[route.Route]bool{h.Source: true}
			for _, o := range got.Others(second(from))[p] {
				stood[o.Source] = true
			}
			wantStood := map[route.Route]bool{}
			for _, s := range model[max(from-1, 0) : until+1] {
				wantStood[s[p].Source(sender)] = true
			}
			if !maps.Equal(stood, wantStood) {
				rt.Fatalf("for %s there stood %v; want %v", p, stood, wantStood)
			}
			q := map[bool]message.Logged{true: last[p].Sent, false: last[p].Received}[sent]
			if want.Route != route.Null && (q.Batch.Messages[q.Index].Route != want.Route || (q.Ack != nil) != sent || !sent && w.Quoter().Announcement(2, p, h).Batch == nil) {
				rt.Fatalf("the last message for %s is %+v", p, q)
			}
		}
	})
}

func sample(t testing.TB, dir string, origin uint32) *writer {
	w := newWriter(dir)
	w.batch(false, message.Message{Prefix: prefixes[1], Route: route.Via(2, origin).With(tags)})
	w.batch(true, message.Message{Prefix: prefixes[3], Route: route.Via(1, 6), Received: tags})
	w.head()
	Check(t, w.checkpoint())
	w.batch(false, message.Message{Prefix: prefixes[2], Route: route.Via(2)})
	w.journal.Append(Committed, 0, Commit{Kind: "classes", Time: w.now, Signed: []byte("c"), Down: []uint32{3}, Picks: []Pick{{2, true, prefixes[3], route.Null}}}.Encode())
	w.head()
	Check(t, w.journal.Close())
	return w
}

func TestVersion1StillOpens(t *testing.T) {
	if *update {
		Check(t, os.RemoveAll("testdata/v1"))
		sample(t, "testdata/v1", 5)
	}
	log, commits := Log{"testdata/v1", 1, sign.RingOf(own)}, 0
	Check(t, log.Check(func(r journal.Record) error {
		if c, err := DecodeCommit(r.Body); r.Kind == Committed && err == nil && c.Picks[0].Prefix == prefixes[3] {
			commits++
		}
		return nil
	}))
	a := Must(log.Replay(Replay{From: Forever, Until: Forever})).Session(2)
	if commits != 1 || a.In.Len() != 2 || a.In.Get(prefixes[1]).Route != route.Via(2, 5).With(tags) || a.Out.Get(prefixes[3]).Source != route.Via(6).With(tags) {
		t.Errorf("%d commitments, and %+v", commits, a)
	}
}

func TestTamperingShows(t *testing.T) {
	check := func(l Log) error { return l.Check(func(journal.Record) error { return nil }) }
	// Somebody without the key rewrites a record, with good checksums and a good chain.
	honest, forged := sample(t, t.TempDir(), 5), newWriter(t.TempDir())
	var head journal.Record
	Check(t, honest.Scan(epoch, epoch, func(r journal.Record, _ sign.Digest) error {
		if forged.journal.Now(r.Time); r.Kind != Acked {
			head = forged.journal.Append(r.Kind, r.Peer, r.Body)
		}
		return nil
	}))
	Check(t, forged.journal.Close())
	if _, err := forged.Replay(Replay{Until: Forever}); !errors.Is(err, journal.ErrDamaged) || !errors.Is(check(forged.Log), journal.ErrDamaged) {
		t.Errorf("without a record: %v", err)
	}

	// Somebody with the key writes another history, which a head that was given away exposes.
	at, chain, err := OpenHead(honest.Keys, 1, head.Body)
	if Check(t, err); !Must(honest.Holds(at, chain)) || Must(sample(t, t.TempDir(), 6).Holds(at, chain)) {
		t.Error("a head does not tell two logs apart")
	}

	path := honest.CheckpointPath(Must(honest.Checkpoints())[1])
	whole := Must(os.ReadFile(path))
	for at := 0; at < len(whole); at += 7 {
		damaged := slices.Clone(whole)
		damaged[at]++
		if Check(t, os.WriteFile(path, damaged, 0o600)); !errors.Is(check(honest.Log), journal.ErrDamaged) {
			t.Fatalf("a change to byte %d of a checkpoint passes", at)
		}
	}
	// The checkpoint before it takes its place.
	if Check(t, os.Remove(path)); Must(honest.Replay(Replay{From: Forever, Until: Forever})).Session(2).In.Len() != 2 {
		t.Error("routes were lost")
	}
}

func TestWhatIsPrunedIsRefused(t *testing.T) {
	w := sample(t, t.TempDir(), 5)
	Check(t, w.Prune(w.now, 0))
	if _, err := w.Replay(Replay{From: epoch, Until: w.now}); !errors.Is(err, ErrNotRetained) {
		t.Error(err)
	}
	Must(w.Replay(Replay{From: w.now, Until: w.now}))
}

func FuzzStored(f *testing.F) {
	w := sample(f, f.TempDir(), 5)
	snapshot := w.state.Snapshot()
	snapshot.Merge(new(sync.Mutex))
	f.Add(appendStream(nil, w.state.Session(2).In, snapshot.Sessions[2].In.Sorted))
	f.Add(Commit{Kind: "classes", Time: epoch, Picks: []Pick{{2, true, prefixes[3], route.Via(1)}}}.Encode())
	f.Add(snapshot.Checkpoint(own, epoch, sign.Digest{}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := DecodeCommit(data); err == nil && !slices.Equal(c.Encode(), data) {
			t.Error("a commit has two encodings")
		}
		_, _ = DecodeTagged(data)
		_, _ = New(1).restore(sign.Trusted{}, epoch, data)
		_ = New(1).readSessions(data)
		New(1).Session(2).In.read(wire.NewReader(data), 2)
	})
}

func TestMergingInPlaceEqualsAMap(t *testing.T) {
	Property(t, func(t *rapid.T) {
		table, model := newTable(false), map[netip.Prefix]route.Route{}
		for range 6 {
			for range rapid.IntRange(0, 30).Draw(t, "changes") {
				p := netip.PrefixFrom(netip.AddrFrom4([4]byte{rapid.ByteRange(0, 20).Draw(t, "prefix")}), 8)
				model[p] = rapid.SampledFrom([]route.Route{route.Null, route.Via(1), route.Via(2)}).Draw(t, "route")
				table.set(p, Entry{Route: model[p], Source: model[p]}, 0, false)
			}
			if got := table.Settled(); !slices.Equal(got.Routes(), route.TableOf(model)) || !slices.Equal(got.Sources(), got.Routes()) {
				t.Fatalf("%q", got.Routes())
			}
		}
	})
}

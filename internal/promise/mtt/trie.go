package mtt

import (
	"context"
	"errors"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
)

// Options tune labelling, and never change a label.
type Options struct {
	// Workers is how many cores to use. Zero means all.
	Workers int
	// Portable hashes a node at a time with crypto/sha256.
	Portable bool
	// Progress is told how many prefixes are done. Calls do not overlap.
	Progress func(done, total int)
}

// A Trie commits to one label for each of some prefixes. Once built it is safe
// for concurrent use.
type Trie struct {
	keys   []key
	random Random
	root   Label
	// forks[i] holds the children of the node where keys i-1 and i part. Any other
	// label that an opening needs is a dummy's.
	forks [][2]Label
}

// Leaves sets the labels of the prefixes from the first-th on. A label must look
// random to whoever is not shown what is under it.
type Leaves func(first int, out []Label)

var errOrder = errors.New("the prefixes are out of order or repeated")

// NewTrie labels the tree over prefixes, which are masked and in the order of
// netip.Prefix.Compare. Each worker calls newLeaves once.
func NewTrie(ctx context.Context, prefixes []netip.Prefix, random Random, newLeaves func() Leaves, o Options) (*Trie, error) {
	t := &Trie{keys: keysOf(prefixes), random: random}
	return t, t.label(ctx, newLeaves, o)
}

// Root is the label that commits to everything.
func (t *Trie) Root() Label { return t.root }

// Len is the number of prefixes.
func (t *Trie) Len() int { return len(t.keys) }

// A subtree is the node at some depth above keys[from:to].
type subtree struct{ from, to, depth int }

// taskSize bounds a worker's subtree, so that its nodes stay in the cache.
const taskSize = 1024

func (t *Trie) children(s subtree) (left, right subtree) {
	middle := s.from + fork(t.keys[s.from:s.to], s.depth)
	return subtree{s.from, middle, s.depth + 1}, subtree{middle, s.to, s.depth + 1}
}

func (t *Trie) tasks(s subtree, out []subtree) []subtree {
	switch {
	case s.from == s.to:
		return out
	case s.to-s.from <= taskSize:
		return append(out, s)
	}
	left, right := t.children(s)
	return t.tasks(right, t.tasks(left, out))
}

func (t *Trie) label(ctx context.Context, newLeaves func() Leaves, o Options) error {
	if !ordered(t.keys) {
		return errOrder
	}
	if len(t.keys) == 0 {
		t.root = dummyCounters(0, 0)
		t.random.fill(t.root[:])
		return nil
	}
	t.forks = make([][2]Label, len(t.keys))
	whole := subtree{to: len(t.keys)}
	tasks := t.tasks(whole, nil)
	tops := make([]Label, len(tasks))
	if o.Workers <= 0 {
		o.Workers = runtime.GOMAXPROCS(0)
	}
	var (
		workers  sync.WaitGroup
		next     atomic.Int64
		progress sync.Mutex
		done     int
	)
	for range min(o.Workers, len(tasks)) {
		workers.Go(func() {
			l, leaves, labels := labeller{Trie: t, batch: Batch{portable: o.Portable}}, newLeaves(), make([]Label, min(taskSize, len(t.keys)))
			for i := int(next.Add(1)) - 1; i < len(tasks) && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				task := tasks[i]
				l.known = labels[:task.to-task.from]
				leaves(task.from, l.known)
				if tops[i] = l.run(task); o.Progress != nil {
					progress.Lock()
					done += task.to - task.from
					o.Progress(done, len(t.keys))
					progress.Unlock()
				}
			}
		})
	}
	workers.Wait()
	top := labeller{Trie: t, batch: Batch{portable: o.Portable}, known: tops, aboveTasks: true}
	t.root = top.run(whole)
	return ctx.Err()
}

// A labeller labels a subtree from the known labels at its bottom, left to right:
// those of prefixes, or those of tasks.
type labeller struct {
	*Trie
	batch      Batch
	known      []Label
	aboveTasks bool
	dummies    []Ref
	forked     []join // parent is an index of forks
}

func (l *labeller) run(s subtree) Label {
	l.batch.Reset()
	l.forked, l.dummies = l.forked[:0], l.dummies[:0]
	top := l.node(s)
	for _, d := range l.dummies {
		l.random.fill(l.batch.labels[d][:])
	}
	l.batch.Run()
	for _, f := range l.forked {
		l.forks[f.parent] = [2]Label{l.batch.Label(f.left), l.batch.Label(f.right)}
	}
	return l.batch.Label(top)
}

func (l *labeller) node(s subtree) Ref {
	if l.aboveTasks && s.to-s.from <= taskSize || s.depth == l.keys[s.from].depth() {
		label := l.known[0]
		l.known = l.known[1:]
		return l.batch.Add(label)
	}
	left, right := l.children(s)
	switch {
	case left.from == left.to:
		return l.batch.Join(l.dummy(s), l.node(right))
	case right.from == right.to:
		return l.batch.Join(l.node(left), l.dummy(s))
	}
	f := join{Ref(right.from), l.node(left), l.node(right)}
	l.forked = append(l.forked, f)
	return l.batch.Join(f.left, f.right)
}

func (l *labeller) dummy(parent subtree) Ref {
	r := l.batch.Add(dummyCounters(parent.from, parent.depth))
	l.dummies = append(l.dummies, r)
	return r
}

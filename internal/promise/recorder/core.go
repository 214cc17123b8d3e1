package recorder

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder/checker"
	"github.com/routeproof/routeproof/internal/promise/recorder/elector"
	"github.com/routeproof/routeproof/internal/promise/recorder/link"
	"github.com/routeproof/routeproof/internal/promise/recorder/peering"
	"github.com/routeproof/routeproof/internal/promise/recorder/report"
	"github.com/routeproof/routeproof/internal/promise/recorder/request"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

// maxSegment brings a checkpoint forward, so that a busy day does not make replays slow.
const maxSegment = 256 << 20

// A core is the recorder's parts, wired together. It has no socket, timer or goroutine,
// and is safe for concurrent use, except that commits must not overlap.
type core struct {
	key      *sign.Key
	logger   *slog.Logger
	now      func() time.Time
	started  time.Time
	log      *routelog.Live
	exchange *peering.Exchange
	prover   *elector.Prover
	checker  *checker.Checker
	cfg      atomic.Pointer[Config]
	// rotated is how much had been written at the last checkpoint.
	rotated uint64
	// commitments is replaced and never changed.
	commitments atomic.Pointer[report.Commitments]
}

func openCore(now func() time.Time, cfg *Config, key *sign.Key, network request.Network, feeds []peering.Feed, logger *slog.Logger) (*core, error) {
	log, state, err := routelog.Open(key, cfg.logDir(), now(), logger)
	if err != nil {
		return nil, err
	}
	save := func(name string, data []byte) (string, error) {
		path, _ := filepath.Abs(filepath.Join(cfg.stateDir, "evidence", name)) // it fails only without a working directory
		if err := statedir.Mkdir(filepath.Dir(path)); err != nil {
			return path, err
		}
		return path, statedir.WriteFile(path, data)
	}
	c := &core{key: key, logger: logger, now: now, started: now(), log: log}
	limits := func() (retention, window time.Duration) {
		cfg := c.config()
		return cfg.Retention.Duration, cfg.longestWindow()
	}
	settings := func() checker.Settings {
		cfg := c.config()
		return checker.Settings{Every: cfg.Verify.Every.Duration, Retention: cfg.Retention.Duration, Extended: cfg.Verify.Extended, Ranges: cfg.ranges}
	}
	c.exchange = peering.New(peering.Options{Key: key, Keys: network.Keys, Now: now, Journal: log.Journal, State: state, Feeds: feeds, BMPPeers: cfg.sessions(), Logger: logger})
	c.prover = &elector.Prover{Key: key, Log: log, Network: network, Logger: logger, Limits: limits}
	c.checker = checker.New(checker.Options{Key: key, Log: log, Network: network, Save: save, Settings: settings, Logger: logger})
	c.commitments.Store(&report.Commitments{})
	return c, nil
}

func (c *core) config() *Config { return c.cfg.Load() }

func (c *core) configure(now time.Time, cfg *Config) error {
	electors, err := routelog.ParsePolicies(cfg.policies, c.key)
	if err != nil {
		return err
	}
	c.cfg.Store(cfg)
	c.exchange.Configure(now, peering.Settings{Electors: electors, Policies: cfg.policies, Window: cfg.window, AckTimeout: cfg.AckTimeout.Duration})
	return nil
}

// add begins a session with a neighbour, which lasts until remove. ctx must end then.
func (c *core) add(ctx context.Context, now time.Time, n peering.Neighbour) *peering.Session {
	s := c.exchange.Add(now, n)
	c.checker.Add(ctx, n.Peer, s)
	return s
}

func (c *core) remove(asn uint32) {
	c.exchange.Remove(asn)
	c.checker.Remove(asn)
}

// resume takes the line of our stream to a neighbour, and the first frame that came back on it.
func (c *core) resume(s *peering.Session, l peering.Line, hello link.Frame) error {
	accepted, head, err := peering.ReadHello(hello)
	if err != nil {
		return err
	}
	c.log.CheckHead(s.ASN, head, c.now().Add(-c.config().Retention.Duration), c.started)
	return c.exchange.Resume(c.now(), s, l, accepted)
}

// take takes a frame of a neighbour's stream.
func (c *core) take(s *peering.Session, l peering.Line, f link.Frame) error {
	news, err := c.exchange.Take(s, l, f)
	if news.Terms {
		c.checker.AdoptTerms(s.ASN)
	} else if news.Commitment != nil {
		c.checker.Committed(c.now(), news.Kind, news.Commitment)
	}
	return err
}

func (c *core) serve(ctx context.Context, kind link.Kind, in request.Incoming) error {
	serve := map[link.Kind]func(context.Context, request.Incoming) error{
		link.Prove: c.prover.ServeProof, link.Challenge: c.prover.ServeChallenge, link.Reannounce: c.prover.ServeReannounce,
		link.Gossip: c.checker.ServeGossip, link.Relay: c.checker.ServeRelay, link.Standing: c.checker.ServeStanding,
	}[kind]
	if serve == nil {
		return fmt.Errorf("requests of kind %d are unknown here", kind)
	}
	return serve(ctx, in)
}

// commit makes the commitments that are due at a time, and perhaps a checkpoint.
func (c *core) commit(ctx context.Context, due time.Time) error {
	cfg, journal, began, counted := c.config(), c.log.Journal, c.now(), *c.commitments.Load()
	rotate := due.Sub(journal.Started()) >= cfg.Checkpoint.Duration || journal.Written()-c.rotated > maxSegment
	if rotate {
		c.rotated = journal.Written()
	}
	m, err := c.exchange.Cut(rotate)
	if err != nil {
		return err
	}
	for i, e := range m.Electors {
		made, err := elector.Commit(ctx, m, i)
		if err != nil {
			return err
		}
		counted.Signed, counted.Last, counted.Took = counted.Signed+1, made.Time, c.now().Sub(began)
		c.exchange.Publish(c.now(), made, e.Producers)
		c.commitments.Store(new(counted))
		c.logger.Debug("committed", "kind", made.Kind, "time", made.Time, "left_out", made.Down, "from_window", len(made.Picks), "took", counted.Took)
	}
	if c.exchange.PublishHead(c.now()); rotate {
		// A checkpoint may fail, as the one before it serves until the next.
		data := m.Snapshot.Checkpoint(c.key, m.Time, m.Chain)
		if counted.Checkpoint, err = len(data), journal.SaveCheckpoint(m.Time, data); err == nil {
			// A view of a commitment begins up to two windows before it.
			kept := c.config() // a reload may have come meanwhile
			err = journal.Prune(m.Time.Add(-kept.Retention.Duration-2*kept.longestWindow()), routelog.Margin)
		}
		if err != nil {
			c.logger.Error("write a checkpoint, or remove old ones; check the disk under state_dir", "error", err.Error())
		}
	}
	counted.Missed += uint64(max(c.now().Sub(due), 0) / cfg.Interval.Duration)
	c.commitments.Store(&counted)
	return nil
}

// state lacks the feeds and the alerts, which are the daemon's.
func (c *core) state(now time.Time, peers []*peer) report.State {
	counted := c.commitments.Load()
	s := report.State{Time: now, Damage: c.log.Damage(), Recorder: status.Recorder{
		Version: 1, ASN: c.key.ASN, Started: c.started, PublicKey: c.key.PublicLine(), Committed: counted.Last, Commitments: counted.Signed,
	}}
	for _, p := range peers {
		s.Neighbours = append(s.Neighbours, report.Neighbour{Status: c.exchange.Status(now, p.Session), Address: p.card.Address, Promises: c.checker.Promises(now, p.ASN)})
	}
	return s
}

func (cfg *Config) limits() report.Limits {
	return report.Limits{Alert: &cfg.Alert, AckTimeout: cfg.AckTimeout.Duration, MaxSkew: cfg.MaxSkew.Duration, Sampling: cfg.Verify.Every.Duration > 0}
}

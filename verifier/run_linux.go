package verifier

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/statedir"
	"github.com/routeproof/routeproof/internal/probe/engine"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/sys/random"
	"github.com/routeproof/routeproof/verifier/internal/grantstore"
)

// Run verifies until ctx ends, and puts each configuration from reloads in
// force. Traffic is forwarded whatever becomes of it.
func Run(ctx context.Context, cfg *Config, reloads <-chan *Config, log *slog.Logger) error {
	if err := cfg.checkInterfaces(); err != nil {
		return err
	}
	routes, depth := cfg.queues()
	stamper, err := bpf.LoadStamper(bpf.StampOptions{
		Routes: routes, QueueDepth: depth, ProbeTimeout: protocol.ProbeTimeout, IPv6Nodes: cfg.ipv6Nodes(),
		StampDFClear: cfg.file.StampDFClear, StampMPLS: cfg.file.StampMPLS, SkipShare: 1 - cfg.file.TagShare,
	})
	if err != nil {
		return err
	}
	defer stamper.Close()
	lock, err := statedir.Lock(cfg.stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()

	own := cfg.file.ReturnAddress.Addr
	d := &daemon{
		log: log, started: time.Now(), stamper: stamper, ipv6Nodes: cfg.ipv6Nodes(), attacher: attacher{stamper: stamper, replies: cfg.file.ReplyListen.Addr, moved: make(chan struct{}, 1)},
		cover: coverSocket{own: cfg.file.ReplyListen.Addr, fds: map[int]int{}}, feeds: newFeeds(log),
		portals: portals{log: log, known: map[uint32]*followedPortal{}},
	}
	defer d.cover.close()
	if d.portals.store, err = grantstore.Open(cfg.stateDir, netip.PrefixFrom(own, own.BitLen()), time.Now(), log); err != nil {
		return err
	}
	if d.publisher.alerts, err = alert.Open(cfg.stateDir, log); err != nil {
		return err
	}
	if d.ties, err = openTies(cfg.stateDir); err != nil {
		log.Warn(err.Error())
	}
	d.attacher.links.Store(&engine.Links{At: clock.Now()})
	inbox, err := openInbox(cfg.file.ReplyListen.Addr)
	if err != nil {
		return err
	}
	defer inbox.close()
	d.engine = engine.New(engine.Env{
		Stamper: stamper, Routes: routes, Depth: depth, Inbox: inbox, Sender: &d.cover, Table: d.feeds.table, Random: random.New(), Log: log,
		Links: d.attacher.links.Load, Ties: d.ties.stored,
	}, clock.Now())
	return d.serve(ctx, cfg, reloads)
}

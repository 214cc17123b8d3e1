package verifier

import (
	"context"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/routing"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/pace"
	"github.com/routeproof/routeproof/internal/probe/verdict"
)

// reload applies a new configuration whole, or not at all.
func (e *engine) reload(ctx context.Context, cfg *Config) {
	a, b := &e.cfg.file, &cfg.file
	err := config.NeedsRestart(map[string]bool{
		"asn": a.ASN != b.ASN, "attach": a.Attach != b.Attach, "pin_dir": e.cfg.pinDir != cfg.pinDir, "stamp_mpls": a.StampMPLS != b.StampMPLS,
		"the carrier of IPv6 routes from feeds": len(b.Feeds) > 0 && cfg.stampsIPv6() && e.ipv6Nodes < cfg.ipv6Nodes(),
		"return_address":                        a.ReturnAddress != b.ReturnAddress, "reply_listen": a.ReplyListen != b.ReplyListen,
		"status_listen": a.StatusListen != b.StatusListen, "state_dir": e.cfg.stateDir != cfg.stateDir,
		"stamp_df_clear": a.StampDFClear != b.StampDFClear, "tag_share": a.TagShare != b.TagShare, "kernel_table": a.KernelTable != b.KernelTable,
	})
	if err == nil && !slices.Equal(a.Interfaces, b.Interfaces) {
		err = cfg.checkInterfaces()
	}
	if err == nil {
		err = e.configure(ctx, cfg)
	}
	config.LogReload(e.log, err)
}

// configure puts a configuration in force. A route whose path and provers stay
// the same keeps its statistics.
func (e *engine) configure(ctx context.Context, cfg *Config) error {
	if len(cfg.file.CoverTo) > 0 || cfg.usesOptions() || cfg.stampsIPv6() {
		if _, err := e.coverSocket.open(unix.AF_INET); err != nil {
			return err
		}
	}
	var selfTagging []netip.Prefix
	for _, p := range cfg.file.SelfTagging {
		selfTagging = append(selfTagging, p.Prefix)
	}
	if err := e.stamper.Spare(selfTagging); err != nil {
		return err
	}
	e.attacher.placement.Store(cfg.placement())
	if e.cfg != nil {
		for _, p := range e.cfg.file.Watch {
			e.table.SetPin(p.Prefix, routing.Watched, false)
		}
	}
	for _, p := range cfg.file.Watch {
		e.table.SetPin(p.Prefix, routing.Watched, true)
	}
	e.cfg, e.budget = cfg, cfg.budget()
	e.alpha = verdict.Alpha(cfg.file.Verdict.FalseAlarmsPerYear, pace.Overshoot*e.budget)
	e.test = verdict.NewTest(cfg.expectedRate, e.alpha)
	e.wholeTest = verdict.NewTest(verdict.ExpectedWholeRate(cfg.file.Verdict.Loss, cfg.file.Verdict.Lateness), e.alpha)
	e.alerts.Configure(ctx, cfg.file.Alert)
	e.syncProvers(ctx)
	e.syncFeeds(ctx)

	for _, p := range e.provers {
		p.sampled = e.sampledTest(p)
		for h := range p.hops {
			h.Retune(e.testFor(h.route), p.sampled, e.timing())
		}
	}
	for _, r := range e.live {
		if r.wanted = cfg.rateFor(r.routeKey); r.paused() {
			r.trials.next = 0 // the operator may have mended the path
		}
	}
	clear(e.plans)
	e.table.TouchAll()
	return nil
}

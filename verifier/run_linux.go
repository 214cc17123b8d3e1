package verifier

import (
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/config"
	"github.com/routeproof/routeproof/internal/httpd"
	"github.com/routeproof/routeproof/internal/nag"
	"github.com/routeproof/routeproof/internal/protocol"
	"github.com/routeproof/routeproof/internal/statedir"
	"github.com/routeproof/routeproof/internal/status"
	"github.com/routeproof/routeproof/verifier/internal/wallet"
)

// Run verifies until ctx ends. Traffic is forwarded whatever becomes of it.
func Run(ctx context.Context, cfg *Config, log *slog.Logger) error {
	devices, mtu, err := findInterfaces(cfg.file.Interfaces)
	if err != nil {
		return err
	}
	stamper, err := bpf.LoadStamper(bpf.StampOptions{
		Routes: len(cfg.routes), QueueDepth: cfg.queueDepth(), ProbeTimeout: protocol.ProbeTimeout, MTU: mtu,
		StampDFClear: cfg.file.StampDFClear, SkipShare: 1 - cfg.file.TagShare,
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
	grants, err := wallet.Open(cfg.stateDir, netip.PrefixFrom(cfg.file.ReturnAddress.Addr, 32), time.Now(), log)
	if err != nil {
		return err
	}
	inbox, err := openInbox(cfg.file.ReplyListen.Addr)
	if err != nil {
		return err
	}
	defer inbox.close()
	listener, err := httpd.Listen(ctx, "status_listen", string(cfg.file.StatusListen))
	if err != nil {
		return err
	}
	defer listener.Close()

	e, err := newEngine(cfg, log, stamper, inbox, grants)
	if err != nil {
		return err
	}
	for _, device := range devices {
		mode, err := stamper.Attach(device, cfg.file.Attach)
		if err != nil {
			return err
		}
		log.Info("stamping", "interface", device.Name, "mode", mode.String())
	}
	log.Info("ready", "asn", cfg.file.ASN, "routes", len(cfg.routes), "status", listener.Addr().String())

	group, ctx := errgroup.WithContext(ctx)
	for _, p := range e.peers {
		group.Go(func() error { p.follow(ctx, cfg, log); return nil })
	}
	group.Go(func() error { keepReserves(ctx, e.peers, log); return nil })
	group.Go(func() error { return e.run(ctx) })
	group.Go(func() error { return httpd.Serve(ctx, listener, e.statusHandler(), log) })
	return group.Wait()
}

func findInterfaces(names []config.Text) (devices []bpf.Interface, mtu int, err error) {
	for _, name := range names {
		device, err := bpf.FindInterface(string(name))
		if err != nil {
			return nil, 0, config.Error{Err: err}
		}
		devices, mtu = append(devices, device), max(mtu, device.MTU)
	}
	return devices, mtu, nil
}

// keepReserves does the disk work of all pools, so that neither the engine nor
// a slow portal waits for it.
func keepReserves(ctx context.Context, peers []*proverAS, log *slog.Logger) {
	problem := nag.Nag{Log: log, Resolved: "grants can be stored again"}
	tick := time.NewTicker(judgeEvery)
	defer tick.Stop()
	for {
		var failed error
		for _, p := range peers {
			for _, s := range p.supplies {
				s.Expire(time.Now())
				err := s.Reserve(s.reserve())
				if setProblem(&s.diskProblem, err); err != nil {
					failed = err
				}
			}
		}
		problem.Report(failed)
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// staleAfter is the age at which a status no longer describes the present.
const staleAfter = 5 * time.Second

func (e *engine) statusHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+status.Path, func(w http.ResponseWriter, _ *http.Request) {
		s := e.published.Load()
		if time.Since(s.at) > staleAfter {
			http.Error(w, "the verifier has stalled", http.StatusServiceUnavailable)
			return
		}
		httpd.WriteJSON(w, http.StatusOK, s.Status)
	})
	return mux
}

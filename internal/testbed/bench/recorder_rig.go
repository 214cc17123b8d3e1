package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/routeproof/routeproof/internal/bgp/bmpgen"
	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder"
)

// The elector has five neighbours, as the paper's has. Two give it the table, and three get it.
const recordedAS = 64500

var (
	recordedProducers = []uint32{64501, 64502}
	recordedConsumers = []uint32{64503, 64504, 64505}
)

const recordedPromise = `elector = 64500
window = "%v"
producers = [64501, 64502]
[[class]]
name = "route"
otherwise = true
split_by_length = 50
[[promise]]
to = [64503, 64504, 64505]
prefer = ["route > null"]
`

// A recorderRig is six recorders on loopback, whose routers are played over BMP. The
// elector's is a process of its own, so that its CPU and memory can be told apart.
type recorderRig struct {
	minute  time.Duration
	sites   map[uint32]*recorderSite
	elector *exec.Cmd
	running sync.WaitGroup
	// bgpBytes counts the UPDATEs that the elector's router has sent.
	bgpBytes int
}

type recorderSite struct {
	path, status, bmp string
	cfg               *recorder.Config
	router            *bmpgen.Router
}

// freeAddresses holds each until all are found, so that they differ.
func freeAddresses(n int) (addresses []string, err error) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer l.Close()
		addresses = append(addresses, l.Addr().String())
	}
	return addresses, nil
}

func (r *recorderRig) configure(dir string) error {
	all := slices.Concat([]uint32{recordedAS}, recordedProducers, recordedConsumers)
	addresses, err := freeAddresses(3 * len(all))
	for i := 0; i < len(all) && err == nil; i++ {
		s, head, neighbours := &recorderSite{filepath.Join(dir, fmt.Sprint(all[i], ".toml")), addresses[3*i], addresses[3*i+1], nil, nil}, "", all[:1]
		if i == 0 {
			head, neighbours = "promise = \"promise.toml\"\n", all[1:]
		}
		text := fmt.Sprintf("role = \"spider\"\nasn = %d\nstate_dir = \"%[1]d\"\nlisten = %q\nstatus_listen = %q\ninterval = \"%v\"\ncheckpoint = \"24h\"\n%s[verify]\nevery = \"0s\"\n"+
			"[[feed]]\ntype = \"bmp\"\nshows = \"received\"\nallow = [\"127.0.0.1\"]\nlisten = %q\n", all[i], addresses[3*i+2], s.status, r.minute, head, s.bmp)
		for _, asn := range neighbours {
			text += fmt.Sprintf("[[neighbor]]\nasn = %d\nexports = \"bmp\"\n", asn)
		}
		if err = errors.Join(os.WriteFile(s.path, []byte(text), 0o600), os.WriteFile(filepath.Join(dir, "promise.toml"), fmt.Appendf(nil, recordedPromise, r.minute), 0o600)); err == nil {
			s.cfg, err = recorder.LoadConfig(s.path)
		}
		r.sites[all[i]] = s
	}
	return err
}

// start runs them until ctx ends.
func (r *recorderRig) start(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	r.elector = exec.CommandContext(ctx, self, "spider", "run", "-c", r.sites[recordedAS].path)
	if err := r.elector.Start(); err != nil {
		return err
	}
	r.running.Go(func() { _ = r.elector.Wait() })
	for asn, s := range r.sites {
		if asn != recordedAS {
			r.running.Go(func() { _ = recorder.Run(ctx, s.cfg, nil, slog.New(slog.DiscardHandler)) }) // await tells of one that fails
		}
		if s.router, err = bmpgen.Connect(ctx, s.bmp, r.minute/8); err != nil {
			return fmt.Errorf("the recorder of AS%d did not start: %w", asn, err)
		}
	}
	for asn := range r.sites {
		if asn != recordedAS {
			err = errors.Join(err, r.enrol(ctx, asn, recordedAS))
		}
	}
	// A consumer needs its producer's key, to check re-announcements.
	return errors.Join(err, r.enrol(ctx, recordedConsumers[0], recordedProducers[0]))
}

func (r *recorderRig) enrol(ctx context.Context, guest, host uint32) error {
	token, err := r.sites[host].cfg.Roster().Invite(time.Now(), guest, time.Hour)
	if err == nil {
		_, err = r.sites[guest].cfg.Roster().Enrol(ctx, token)
	}
	return err
}

// send has both routers of a session report some updates.
func (r *recorderRig) send(from, to uint32, updates []bgpUpdate, prepends ...uint32) error {
	var sent, received [][]byte
	for _, u := range updates {
		for _, asn := range prepends {
			u.route = u.route.Prepend(asn)
		}
		m := bmpgen.BGP(u.route, u.prefixes...)
		sent, received = append(sent, bmpgen.Monitoring(to, rib.Sent, m)), append(received, bmpgen.Monitoring(from, rib.Received, m))
		if from == recordedAS {
			r.bgpBytes += len(m)
		}
	}
	return errors.Join(r.sites[from].router.Send(sent...), r.sites[to].router.Send(received...))
}

// play has both producers send updates, and the elector pass on the first's, which are shorter.
func (r *recorderRig) play(updates []bgpUpdate) error {
	near, far := recordedProducers[0], recordedProducers[1]
	err := errors.Join(r.send(near, recordedAS, updates, near), r.send(far, recordedAS, updates, far, far))
	for _, asn := range recordedConsumers {
		err = errors.Join(err, r.send(recordedAS, asn, updates, near, recordedAS))
	}
	return err
}

// await polls the elector's metrics.
func (r *recorderRig) await(ctx context.Context, what string, done func(map[string]float64) bool) (map[string]float64, error) {
	for {
		if m, err := r.metrics(ctx); err == nil && done(m) {
			return m, nil
		} else if ctx.Err() != nil {
			s, _ := status.FetchRecorder(context.WithoutCancel(ctx), r.sites[recordedAS].status) // it only adds detail
			return nil, fmt.Errorf("gave up waiting for %s; the machine may be too busy:\n%s", what, s.Text())
		}
		time.Sleep(r.minute / 30)
	}
}

// metrics also sums each over its labels.
func (r *recorderRig) metrics(ctx context.Context) (map[string]float64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+r.sites[recordedAS].status+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	response, err := new(http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	all, lines := map[string]float64{}, bufio.NewScanner(response.Body)
	for lines.Scan() {
		series, text, _ := strings.Cut(strings.TrimPrefix(lines.Text(), "routeproof_spider_"), " ")
		if value, err := strconv.ParseFloat(text, 64); err == nil {
			name, _, _ := strings.Cut(series, "{")
			all[series], all[name] = value, all[name]+value
		}
	}
	return all, lines.Err()
}

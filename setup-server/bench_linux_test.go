package setupserver

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/testbed/testenv/pgtest"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func build(b *testing.B) string {
	binary := filepath.Join(b.TempDir(), "routeproof")
	Check(b, exec.CommandContext(b.Context(), "go", "build", "-o", binary, "../cmd/routeproof").Run())
	return binary
}

// detach runs the portal as a process of its own, and reports that process's peak memory at the end.
func (p *testPortal) detach(b *testing.B, binary string) (report func()) {
	p.stop()
	path := p.path("portal.toml")
	Check(b, os.WriteFile(path, fmt.Appendf(Must(os.ReadFile(path)), "listen = %q\n", strings.TrimPrefix(p.url, "https://")), 0o600))
	cmd := exec.CommandContext(b.Context(), binary, "setup-server", "run", "-c", path)
	Check(b, cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() })
	p.stop = func() string { _, _ = cmd.Process.Signal(os.Interrupt), cmd.Wait(); return "" }
	eventually(b, "the portal", func() bool { return p.send(httpClient(b, pinnedTLS("")), "GET "+portal.InfoPath, "").code != 0 })
	return func() {
		peak := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))))
		b.ReportMetric(Must(strconv.ParseFloat(string(peak[1]), 64))/1000, "peak-MB")
		b.ReportMetric(0, "ns/op")
	}
}

// BenchmarkCrowd sets the time of a rush beside that of the same handshakes and requests
// at a server that does nothing. The clients share the machine.
func BenchmarkCrowd(b *testing.B) {
	binary := build(b)
	for _, name := range []string{"sqlite", "postgres", "sqlite+certificates"} {
		b.Run(name, func(b *testing.B) {
			text := enrolling
			if name == "postgres" {
				text += fmt.Sprintf("database = %q\n", pgtest.Database(b))
			}
			p := start(b, text)
			east, identities := p.enrolled("east", config.Prover, portal.Limits{}), p.crowd(crowdSize)
			defer p.detach(b, binary)()
			runProver(b, east)
			var last, bare time.Duration
			var retries int64
			for b.Loop() {
				bare += baseline(b, p, identities)
				for i := 0; i < crowdSize && strings.HasSuffix(name, "certificates"); i++ {
					age(b, identities[i])
				}
				took, failed := timeRush(b, p.url, identities)
				last, retries = last+took, retries+failed
			}
			b.ReportMetric(last.Seconds()/float64(b.N), "s")
			b.ReportMetric(bare.Seconds()/float64(b.N), "baseline-s")
			b.ReportMetric(float64(last)/float64(bare), "ratio")
			b.ReportMetric(float64(retries), "retries")
		})
	}
}

// BenchmarkLastWords stops a portal that a crowd watches, each with a second connection for its polls.
func BenchmarkLastWords(b *testing.B) {
	binary := build(b)
	for b.Loop() {
		p := start(b, enrolling)
		east, clients := p.enrolled("east", config.Prover, portal.Limits{}), p.clients(p.crowd(crowdSize))
		reportMemory := p.detach(b, binary)
		runProver(b, east)
		_, _, err := rush(b.Context(), clients)
		Check(b, err)
		var all sync.WaitGroup
		var heard, failed atomic.Int64
		var stopping atomic.Bool
		for _, client := range clients {
			all.Go(func() {
				for known := (portal.Health{Online: true}); !stopping.Load() && b.Context().Err() == nil; {
					switch h, err := client.Watch(b.Context(), known); {
					case h.Stopping:
						heard.Add(1)
					case err == nil:
						known = h
					case !stopping.Load():
						failed.Add(1)
						time.Sleep(time.Second)
					}
				}
			})
		}
		time.Sleep(portal.WatchWait / 2)
		_, _, err = rush(b.Context(), clients)
		Check(b, err)
		time.Sleep(portal.WatchWait / 4)
		reportMemory()
		began := time.Now()
		stopping.Store(true)
		p.stop()
		b.ReportMetric(time.Since(began).Seconds(), "stop-s")
		all.Wait()
		b.ReportMetric(float64(heard.Load()), "heard")
		b.ReportMetric(float64(failed.Load()), "retries")
	}
}

func timeRush(b *testing.B, url string, identities []string) (last time.Duration, retries int64) {
	var clients []*portal.Client
	for _, path := range identities {
		client := connect(b, portal.Access{URL: config.Text(url), Identity: config.Text(path)})
		defer client.Close()
		clients = append(clients, client)
	}
	runtime.GC()
	took, retries, err := rush(b.Context(), clients)
	Check(b, err)
	return took[len(took)-1], retries
}

func baseline(b *testing.B, p *testPortal, identities []string) time.Duration {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("{}")) }))
	server.Listener = tls.NewListener(server.Listener, p.certificates.Load().tls)
	server.Start()
	defer server.Close()
	took, _ := timeRush(b, "https://"+server.Listener.Addr().String(), identities)
	return took
}

// BenchmarkStalledStrangers opens three times as many connections as the portal
// holds, each of which stalls in as large a handshake as a stranger may send. It
// times the slowest request of an account meanwhile, on its open connection and on a new one.
func BenchmarkStalledStrangers(b *testing.B) {
	p := start(b, enrolling)
	alice := p.enrolled("alice", config.Verifier, home)
	defer p.detach(b, build(b))()
	record := append([]byte{22, 3, 1, 0x3f, 0, 1, 0, 0xff, 0xff}, make([]byte, 0x3f00-4)...)
	hello := []byte(strings.Repeat(string(record), 2))
	var open, fresh time.Duration
	timed := func(slowest *time.Duration, client *portal.Client) {
		began := time.Now()
		Must(client.Status(b.Context()))
		*slowest = max(*slowest, time.Since(began))
	}
	Must(alice.Status(b.Context()))
	for b.Loop() {
		for i := range 3 * gateLimits.Strangers {
			conn := Must(new(net.Dialer).DialContext(b.Context(), "tcp", strings.TrimPrefix(p.url, "https://")))
			b.Cleanup(func() { _ = conn.Close() })
			if Must(conn.Write(hello)); i%512 == 0 {
				timed(&open, alice)
			}
		}
		timed(&fresh, p.holding(p.path("alice.pem")))
	}
	b.ReportMetric(float64(open.Microseconds())/1000, "open-ms")
	b.ReportMetric(fresh.Seconds(), "new-s")
}

package portal

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// serviceUID stands for the package's user routeproof.
const serviceUID = 65534

// A portalHost has folders as the package makes them. Root runs the commands, and the service the portal.
type portalHost struct {
	t                *testing.T
	etc, state, self string
	address          string
}

func newPortalHost(t *testing.T) *portalHost {
	Kernel(t)
	dir, port := OpenDir(t), Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	h := &portalHost{t, filepath.Join(dir, "etc"), filepath.Join(dir, "state"), filepath.Join(dir, "routeproof"), port.Addr().String()}
	Check(t, port.Close())
	Check(t, exec.CommandContext(t.Context(), "install", Binary(), h.self).Run())
	Check(t, exec.CommandContext(t.Context(), "install", "-d", "-m", "2750", "-g", fmt.Sprint(serviceUID), h.etc).Run())
	Check(t, exec.CommandContext(t.Context(), "install", "-d", "-m", "750", "-o", fmt.Sprint(serviceUID), "-g", fmt.Sprint(serviceUID), h.state).Run())
	h.init(config.SetupServer, "--asn 64498 --address "+h.address+" --listen "+h.address)
	AppendTo(t, filepath.Join(h.etc, "setup-server.toml"), "metrics_listen = \"\"\ncontact = \"<b>noc@as64498.example</b>\"\n")
	return h
}

// sudo runs a command on a role's file, and returns its standard output.
func (h *portalHost) sudo(role, line string) string {
	h.t.Helper()
	var problems bytes.Buffer
	cmd := exec.CommandContext(h.t.Context(), h.self, append(strings.Fields(line), "-c", filepath.Join(h.etc, role+".toml"))...)
	cmd.Stderr = &problems
	out, err := cmd.Output()
	if err != nil {
		h.t.Fatalf("routeproof %s: %v\n%s", line, err, &problems)
	}
	return strings.TrimSpace(string(out))
}

func (h *portalHost) init(role, options string) {
	h.sudo(role, fmt.Sprintf("init %s --state-dir %s %s", role, filepath.Join(h.state, role), options))
}

func (h *portalHost) invite(options string) string {
	return h.sudo(config.SetupServer, "setup-server invite "+options)
}

func (h *portalHost) asService(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(h.t.Context(), h.self, args...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: serviceUID, Gid: serviceUID}, Pdeathsig: syscall.SIGKILL}
	return cmd
}

// start returns once the portal is ready.
func (h *portalHost) start() (kill func()) {
	cmd := h.asService("setup-server", "run", "-c", filepath.Join(h.etc, "setup-server.toml"))
	log := Must(os.Create(filepath.Join(h.t.TempDir(), "log")))
	defer log.Close()
	cmd.Stderr = log
	Check(h.t, cmd.Start())
	kill = sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	h.t.Cleanup(kill)
	Eventually(h.t, "the portal", func() bool {
		text := string(Must(os.ReadFile(log.Name())))
		if strings.HasPrefix(text, "routeproof:") {
			h.t.Fatal(text)
		}
		return strings.Contains(text, "msg=ready")
	})
	return kill
}

func (h *portalHost) enroll(role, token string) *portal.Client {
	h.sudo(role, "enroll "+token)
	var c config.Checker
	client := portal.NewClient(&c, "portal", portal.Access{URL: config.Text("https://" + h.address), Identity: config.Text(filepath.Join(h.state, role, "identity-as64498.pem"))})
	Check(h.t, c.Err())
	h.t.Cleanup(client.Close)
	return client
}

// wantOwners checks that the service can read its configuration and owns its state, and that nobody else can read either.
func (h *portalHost) wantOwners(roles ...string) {
	for dir, want := range map[string]string{h.etc: "0:65534 640", h.state: "65534:65534 600"} {
		Check(h.t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if stat := Must(entry.Info()).Sys().(*syscall.Stat_t); !entry.IsDir() && fmt.Sprintf("%d:%d %o", stat.Uid, stat.Gid, stat.Mode&0o777) != want {
				h.t.Errorf("%s is %d:%d %o, want %s", path, stat.Uid, stat.Gid, stat.Mode, want)
			}
			return err
		}))
	}
	for _, role := range roles {
		if out, err := h.asService("check-config", filepath.Join(h.etc, role+".toml")).CombinedOutput(); err != nil {
			h.t.Errorf("%v: %s", err, out)
		}
	}
}

const initVerifier = "--asn 64496 --interface eth1 --return-address 192.0.2.1 --route 198.51.100.0/24=64497,64498"

// $ROUTEPROOF_SOAK makes it a hundred times.
func TestAKilledPortalLosesNoGrant(t *testing.T) {
	t.Parallel()
	h, rounds := newPortalHost(t), 8
	if os.Getenv("ROUTEPROOF_SOAK") != "" {
		rounds = 100
	}
	verifierToken, proverToken := h.invite("as64496 --return-prefix 192.0.2.0/24 --rate-limit 100000"), h.invite("border1 --role prover")
	kill := h.start()
	h.init(config.Verifier, initVerifier)
	h.init(config.Prover, "--asn 64498 --ingress eth0=64497")
	verifier, prover := h.enroll(config.Verifier, verifierToken), h.enroll(config.Prover, proverToken)

	var mu sync.Mutex
	issued, random := map[protocol.GrantID]protocol.Grant{}, rand.New(rand.NewPCG(1, 1))
	for range rounds {
		ctx, enough := context.WithCancel(t.Context())
		t.Cleanup(enough)
		target := len(issued) + 1 + random.IntN(80)
		var askers sync.WaitGroup
		for range 4 {
			askers.Go(func() {
				defer enough()
				for {
					g, err := verifier.Grant(t.Context(), portal.GrantRequest{Predecessor: 64497, Count: 1, ReturnPrefix: netip.MustParsePrefix("192.0.2.1/32")})
					if err != nil {
						return
					}
					mu.Lock()
					if issued[g.ID] = g; len(issued) >= target {
						enough()
					}
					mu.Unlock()
				}
			})
		}
		<-ctx.Done()
		time.Sleep(time.Duration(random.IntN(1000)) * time.Microsecond)
		kill()
		if askers.Wait(); len(issued) < target {
			t.Fatalf("only %d grants were issued", len(issued))
		}
		kill = h.start()
	}
	t.Logf("%d grants, %d kills", len(issued), rounds)
	for feed := (portal.Feed{More: true}); feed.More; {
		feed = Must(prover.Feed(t.Context(), portal.FeedRequest{Epoch: feed.Epoch, Received: feed.Cursor}))
		for _, g := range feed.Grants {
			if issued[g.ID] == g {
				delete(issued, g.ID)
			}
		}
	}
	if len(issued) > 0 {
		t.Errorf("%d grants were lost", len(issued))
	}
	h.invite("border2 --role prover")
	h.wantOwners(config.Verifier, config.Prover)
}

package doctor

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// A Loader reads the configuration of any role.
type Loader func(*config.File) (fmt.Stringer, error)

// An exam is of one daemon.
type exam struct {
	check
	Needs
	role    string
	running bool
}

// Examine checks the machine, and then each configuration file. The daemons run
// as user, unless that is empty.
func Examine(ctx context.Context, paths []string, load Loader, user string) Report {
	report := new(Report)
	machine := check{report: report}
	routes := len(paths) == 0
	for _, path := range paths {
		if file, err := config.Open(path); err != nil || file.Role == config.Verifier || file.Role == config.Prover {
			routes = true
		}
	}
	if routes {
		checkKernel(machine)
	}
	checkClock(machine.on("clock", ""))
	if len(paths) == 0 {
		machine.on("config", "").add(Unknown, "there is none, so interfaces, portals and the reply path were not checked", `run "routeproof init ROLE", or name a file with -c`)
	}
	for _, path := range paths {
		examine(ctx, machine, path, load, user)
	}
	return *report
}

func examine(ctx context.Context, c check, path string, load Loader, user string) {
	var cfg fmt.Stringer
	file, err := config.Open(path)
	if err == nil {
		c.about.Role = file.Role
		cfg, err = load(file)
	}
	if err != nil {
		c.on("config", "").explained(Fault, err.Error(), "correct the file; docs/reference/configuration.md has every key")
		return
	}
	c.on("config", path).ok(cfg.String())
	if user != "" {
		checkUser(c.on("privileges", "user "+user), user, file, load)
	}
	needy, ok := cfg.(interface{ Needs() Needs })
	if !ok {
		return
	}
	e := &exam{check: c, Needs: needy.Needs(), role: file.Role}
	e.checkDaemon(ctx)
	e.checkPorts()
	e.checkPortals(ctx)
	switch e.role {
	case config.Verifier:
		e.checkUplinks()
		e.checkReturnAddress()
		e.checkIncoming(ctx)
	case config.Prover:
		e.checkOutgoing(ctx)
	}
	for _, caution := range e.Cautions {
		e.on("carrier", "").explained(Warning, caution, "turn the carrier off")
	}
}

func (e *exam) checkDaemon(ctx context.Context) {
	c := e.on("daemon", "")
	if e.Monitor == "" {
		c.add(Unknown, "it serves no health check", "set metrics_listen")
		return
	}
	code, body, err := e.ask(ctx, "/readyz")
	e.running = err == nil && (code == http.StatusOK && body == "ready" || code == http.StatusServiceUnavailable)
	switch {
	case err != nil:
		c.add(Unknown, "nothing answers at "+e.Monitor, "systemctl enable --now routeproof-"+e.role)
	case !e.running:
		c.add(Fault, "another program answers at "+e.Monitor, "stop it, or give the daemon another port")
	case code == http.StatusOK:
		c.ok("running and ready")
	default:
		c.add(Warning, fmt.Sprintf("running, but not ready: %.200q", body), "see the findings below, and journalctl -u routeproof-"+e.role)
	}
}

// local is the daemon's own listener as an address to dial.
func (e *exam) local() string {
	host, port, _ := net.SplitHostPort(e.Monitor) // the configuration is valid
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

func (e *exam) ask(ctx context.Context, path string) (code int, body string, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+e.local()+path, nil)
	if err != nil {
		return 0, "", err
	}
	client := http.Client{
		Timeout: 5 * time.Second, Transport: &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, 1<<20))
	return response.StatusCode, strings.TrimSpace(string(text)), err
}

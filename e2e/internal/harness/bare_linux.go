package harness

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// RunOn runs a command on a node, with the file of a role, and returns the last line that it printed.
func (l *Lab) RunOn(node, role, line string) string {
	l.T.Helper()
	lines := strings.Split(strings.TrimSpace(l.Run(fmt.Sprintf("lab exec %s -- %s %s -c %s", node, l.Binary, line, l.Path(node, role+".toml")))), "\n")
	return lines[len(lines)-1]
}

// BareLab has traffic, and only what an operator's commands set up: a portal and a
// prover that run on p, and the file of a verifier on v that has yet to meet them.
// portalLines are added to the portal's file.
func BareLab(t *testing.T, binary, portalLines string) *Lab {
	t.Parallel()
	l := NewLab(t)
	l.Ephemeral, l.Queues, l.Binary = true, 1, binary
	unlock := Must(l.Lock())
	Check(t, l.Build())
	unlock()
	Check(t, l.Spawn("dst", "sink", "loadgen", "sink", "--listen", lab.Sink.String(), "--duration", "5m"))

	l.RunOn("p", config.SetupServer, fmt.Sprint("init setup-server --asn 64499 --address ", lab.Address("p", "r")))
	AppendTo(t, l.Path("p", "setup-server.toml"), "reply_delay = \"200ms\"\n"+portalLines)
	Check(t, l.Start(t.Context(), "p", config.SetupServer))
	l.RunOn("p", config.Prover, "init prover --asn 64499 --ingress to-r=64498")
	l.RunOn("p", config.Prover, "enroll "+l.Invite("border1 --role prover"))
	Check(t, l.Start(t.Context(), "p", config.Prover))
	l.RunOn("v", config.Verifier, fmt.Sprintf("init verifier --asn 64496 --interface to-src --return-address %s --route %s=64497,64498,64499", lab.Address("v", "e"), lab.Prefix))
	AppendTo(t, l.Path("v", "verifier.toml"), "probe_rate = 50\n[alert]\nblind_after = \"3s\"\n")
	Check(t, l.Spawn("src", "source", "loadgen", "source", "--to", lab.Sink.String(), "--duration", "5m", "--rate", "2000pps", "--flows", "20", "--quiet"))
	return l
}

// Invite returns a token for the portal on p.
func (l *Lab) Invite(options string) string {
	return l.RunOn("p", config.SetupServer, "setup-server invite "+options)
}

// MoreValid waits for n more valid replies.
func (l *Lab) MoreValid(n uint64) status.Route {
	l.T.Helper()
	want := l.CLIStatus().Routes[0].Provers[0].Valid + n
	return l.Await(time.Minute, "more replies", func(r status.Route) bool { return r.State == status.OK && r.Provers[0].Valid >= want })
}

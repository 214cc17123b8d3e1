//go:build linux

package lab

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/grants"
	"github.com/routeproof/routeproof/internal/sys/clock"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// The lines that faults add to a portal's file, at its top and at its end.
const (
	samplingLine = "sampling = 0.99 # for the fault heavy-flows\n"
	echoAccount  = "\n[[account]] # for the fault echo\nname = \"second-border\"\nrole = \"prover\"\n"
)

// standsIn gives the AS of a prover that runs on another AS's node. A prover
// answers each tag once, so the fault echo needs a second one in r's AS.
var standsIn = map[string]uint32{"x": ASN["r"]}

func (l *Lab) configureSecondRouter(s Settings, node string, ca *pki.Identity) error {
	router, err := ca.IssueClient("second-border", certificateLife)
	if err != nil {
		return err
	}
	return errors.Join(router.Save(l.Path("x", "prover")),
		l.writeConfig(s, "x", config.Prover, proverFile(node, "../"+node+"/ca.crt")+ingress("dst", ASN["x"])))
}

// editPortal rewrites the file of a node's portal, if it has one, and has the portal read any change.
func (l *Lab) editPortal(node string, edit func(string) string) (changed bool, err error) {
	path := l.Path(node, config.SetupServer+".toml")
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	} else if err != nil || edit(string(text)) == string(text) {
		return false, err
	}
	err = os.WriteFile(path, []byte(edit(string(text))), 0o600)
	if pid := l.PID(node, config.SetupServer); pid != 0 && err == nil {
		err = syscall.Kill(pid, syscall.SIGHUP)
	}
	return true, err
}

// setSampling turns sampling on or off beyond e. After turning it on, it waits until the verifier must have heard.
func (l *Lab) setSampling(ctx context.Context, on bool) error {
	wait := false
	for _, node := range Provers[1:] {
		changed, err := l.editPortal(node, func(text string) string {
			if text = strings.Replace(text, samplingLine, "", 1); on {
				return samplingLine + text
			}
			return text
		})
		if err != nil {
			return err
		}
		wait = wait || changed && on
	}
	if wait && !clock.Sleep(ctx, grants.PollCalm+time.Second) {
		return errors.New("interrupted")
	}
	return nil
}

// startEcho makes dst repeat all that it receives to a second border router of r's AS. Meanwhile
// e loses 1% of the replies, so that for some probes the echo's reply is the only one.
func (l *Lab) startEcho(ctx context.Context, s Settings) error {
	if !slices.Contains(s.provers(), "r") {
		return config.Errorf("echo needs the portal on r, which this lab lacks")
	}
	if _, err := l.editPortal("r", func(text string) string { return text + echoAccount }); err != nil {
		return err
	}
	if err := l.start(ctx, "x", config.Prover); err != nil {
		return err
	}
	var toX netlink.Link
	if err := l.OnLink("dst", "x", func(link netlink.Link) error { toX = link; return nil }); err != nil {
		return err
	}
	return errors.Join(
		l.filter("dst", "p", netlink.HANDLE_MIN_INGRESS, families(), 1, copyTo(toX)),
		l.startTransit(Fault{Kind: "drop-replies", Share: 0.01}))
}

func (l *Lab) stopEcho() error {
	_, err := l.editPortal("r", func(text string) string { return strings.Replace(text, echoAccount, "", 1) })
	return errors.Join(err, l.OnLink("dst", "p", removeFilters), l.stop("x", config.Prover))
}

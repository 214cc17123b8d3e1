package main

import (
	"context"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// browser is a headless Chromium that talks to nothing but the page.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) browser {
	Tools(t, "chromium")
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), 3*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(Must(exec.LookPath("chromium"))), chromedp.WindowSize(1280, 860), chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	Check(b.t, chromedp.Do(b.ctx, actions...))
}

// await waits until the texts of the elements that a selector finds, joined by "|", hold want.
func (b browser) await(selector, want string) (got string) {
	b.t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		got = Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](`[...document.querySelectorAll(`+"`"+selector+"`"+`)].map(e => e.textContent).join("|")`)))
		if strings.Contains(got, want) {
			return got
		}
	}
	b.t.Fatalf("%s shows %q, not %q", selector, got, want)
	return got
}

// TestStatusPage also writes the README's picture, to the file in $ROUTEPROOF_SCREENSHOT.
func TestStatusPage(t *testing.T) {
	const markup = "<img src=x onerror=alert(1)>"
	l := farLab(t, 400, `watch = ["`+farPrefix(1).String()+`", "`+farPrefix(0).String()+`", "203.0.113.0/24"]`, "")
	l.spray(func(r *rand.Rand) int { return r.IntN(2) + 2*r.IntN(2)*r.IntN(199) })
	proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse("http://" + status.DefaultAddress)))
	proxy.Transport, proxy.ErrorLog = &http.Transport{DialContext: l.Dialer("v"), DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	server := httptest.NewServer(proxy)
	defer server.Close()

	b := newBrowser(t)
	b.do(chromedp.Navigate(server.URL))
	b.await("#routes .badge", "unverified|ok|ok|ok|ok")
	picture := os.Getenv("ROUTEPROOF_SCREENSHOT")
	if picture != "" {
		time.Sleep(40 * time.Second) // for some history
	}
	l.run("lab exec e -- ip route add " + farPrefix(0).String() + " via 198.18.9.2")
	b.await("#routes .badge", "faulty|unverified|ok|ok|ok")
	b.await("#alerts td", "traffic to 198.18.128.0/31 leaves its advertised path between AS64497 and AS64498")
	b.await("#path text", "AS64497|100% answered|suspect|AS64498|0% answered|AS64499")
	b.await("#rates text", "threshold")
	if picture != "" {
		time.Sleep(20 * time.Second)
		Check(t, os.WriteFile(picture, Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o644))
	}

	b.do(chromedp.Click(chromedp.CSS("#routes button:nth-child(2)")))
	b.await("#detail p", "no feed has a path for it")
	b.do(chromedp.SendKeys(chromedp.CSS("#search"), "198.18.128.3"))
	if got := b.await("#detail h2", "ok198.18.128.2/31"); strings.Contains(b.await("#routes button", "ok"), "faulty") {
		t.Errorf("the search left other routes beside %s", got)
	}

	l.reconfigure("[[feed]]", "[[feed]]\ntype = \"mrt\"\nname = \""+markup+"\"\npath = \"absent\"\n[[feed]]", "msg=reloaded")
	b.await("#problems p", "The feed "+markup+" is down")

	request := Must(http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL+status.Path, nil))
	request.Host = "rebound.example"
	response, err := server.Client().Do(request)
	Check(t, err)
	if _ = response.Body.Close(); response.StatusCode != http.StatusForbidden {
		t.Errorf("under a foreign name: %s", response.Status)
	}

	watch, screen := l.background("lab status --watch")
	time.Sleep(2 * time.Second)
	l.run("lab stop v verifier")
	b.await(".stale #problems", "The verifier does not answer")
	time.Sleep(2 * time.Second)
	Check(t, watch.Process.Signal(os.Interrupt))
	if err := watch.Wait(); err != nil || !strings.Contains(screen.String(), "FAULTY") || !strings.Contains(screen.String(), "no verifier answers") {
		t.Errorf("status --watch: %v\n%s", err, screen)
	}
}

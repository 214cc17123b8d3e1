package ops

import (
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// TestStatusPage also writes the README's picture, to the file in $ROUTEPROOF_SCREENSHOT.
func TestStatusPage(t *testing.T) {
	const markup = "<img src=x onerror=alert(1)>"
	l := FarLab(t, 400, `watch = ["`+FarPrefix(1).String()+`", "`+FarPrefix(0).String()+`", "203.0.113.0/24"]`, "")
	l.Spray(func(r *rand.Rand) int { return r.IntN(2) + 2*r.IntN(2)*r.IntN(199) })
	proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse("http://" + status.DefaultAddress)))
	proxy.Transport, proxy.ErrorLog = &http.Transport{DialContext: l.Dialer("v"), DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	server := httptest.NewServer(proxy)
	defer server.Close()

	b := NewBrowser(t)
	b.Do(chromedp.Navigate(server.URL))
	b.Await("#routes .badge", "unverified|ok|ok|ok|ok")
	picture := os.Getenv("ROUTEPROOF_SCREENSHOT")
	if picture != "" {
		time.Sleep(40 * time.Second) // for some history
	}
	l.Run("lab exec e -- ip route add " + FarPrefix(0).String() + " via 198.18.9.2")
	b.Await("#routes .badge", "faulty|unverified|ok|ok|ok")
	b.Await("#alerts td", "traffic to 198.18.128.0/31 is lost or diverted between AS64497 and AS64498")
	b.Await("#path text", "AS64497|100% answered|suspect|AS64498|0% answered|AS64499")
	b.Await("#rates text", "threshold")
	if picture != "" {
		time.Sleep(20 * time.Second)
		Check(t, os.WriteFile(picture, Must(chromedp.Run(b.Ctx, chromedp.FullScreenshot(100))), 0o644))
	}

	b.Do(chromedp.Click(chromedp.CSS("#routes button:nth-child(2)")))
	b.Await("#detail p", "no feed has a path for it")
	b.Do(chromedp.SendKeys(chromedp.CSS("#search"), "198.18.128.3"))
	if got := b.Await("#detail h2", "ok198.18.128.2/31"); strings.Contains(b.Await("#routes button", "ok"), "faulty") {
		t.Errorf("the search left other routes beside %s", got)
	}

	l.Reconfigure("[[feed]]", "[[feed]]\ntype = \"mrt\"\nname = \""+markup+"\"\npath = \"absent\"\n[[feed]]", "msg=reloaded")
	b.Await("#problems p", "The feed "+markup+" is down")

	request := Must(http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL+status.Path, nil))
	request.Host = "rebound.example"
	response, err := server.Client().Do(request)
	Check(t, err)
	if _ = response.Body.Close(); response.StatusCode != http.StatusForbidden {
		t.Errorf("under a foreign name: %s", response.Status)
	}

	watch, screen := l.Background("lab status --watch")
	time.Sleep(2 * time.Second)
	l.Run("lab stop v verifier")
	b.Await(".stale #problems", "The verifier does not answer")
	time.Sleep(2 * time.Second)
	Check(t, watch.Process.Signal(os.Interrupt))
	if err := watch.Wait(); err != nil || !strings.Contains(screen.String(), "FAULTY") || !strings.Contains(screen.String(), "no verifier answers") {
		t.Errorf("status --watch: %v\n%s", err, screen)
	}
}

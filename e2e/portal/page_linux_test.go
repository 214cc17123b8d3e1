package portal

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/security"
	"github.com/chromedp/chromedp"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// savePicture saves the page in the folder $ROUTEPROOF_SCREENSHOTS, if that is set.
func savePicture(b Browser, name string) {
	if dir := os.Getenv("ROUTEPROOF_SCREENSHOTS"); dir != "" {
		Check(b.T, os.WriteFile(filepath.Join(dir, "portal-"+name+".png"), Must(chromedp.Run(b.Ctx, chromedp.FullScreenshot(100))), 0o644))
	}
}

// installAll stands in for a prover until the test ends.
func installAll(ctx context.Context, prover *portal.Client) {
	for in := (portal.FeedRequest{Neighbors: []uint32{64497}}); ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if feed, err := prover.Feed(ctx, in); err == nil {
			in.Epoch, in.Received, in.Installed = feed.Epoch, feed.Cursor, feed.Cursor
		}
	}
}

func TestPortalPages(t *testing.T) {
	t.Parallel()
	h, b, downloads := newPortalHost(t), NewBrowser(t), t.TempDir()
	h.start()
	Must(chromedp.Call(b.Ctx, security.SetIgnoreCertificateErrors, security.SetIgnoreCertificateErrorsParams{Ignore: true}))
	Must(chromedp.CallBrowser(b.Ctx, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: downloads}))
	site := "https://" + h.address
	join := func(link string) (password string) {
		b.Do(chromedp.Navigate(link))
		savePicture(b, "join")
		b.Submit("#join")
		password = b.Await("#password", "")
		savePicture(b, "welcome")
		b.Submit("#continue")
		return password
	}

	b.Do(chromedp.Navigate(site))
	b.Await("h1", "AS64498")
	b.Await("#terms dt", "Generation|Next generation")
	b.Await("#enrol li", "Contact: <b>noc@as64498.example</b>")
	if width := Must(chromedp.Run(b.Ctx, chromedp.Evaluate[string](`getComputedStyle(document.body).maxWidth`))); width == "none" {
		t.Error("the content security policy blocks the page's own style")
	}
	savePicture(b, "home")

	// An admin invites a prover and a verifier's operator.
	link := h.invite("noc --role admin")
	adminPassword := join(link)
	b.Submit("#invite", "[name=name]", "border1", "[name=kind]", "prover")
	savePicture(b, "invitation")
	h.init(config.Prover, "--asn 64498 --ingress eth0=64497")
	go installAll(t.Context(), h.enroll(config.Prover, strings.TrimPrefix(b.Await("#invitation", "rp1_prover_"), "sudo routeproof enroll ")))
	b.Submit("#continue")
	b.Submit("#invite", "[name=name]", "AS64496", "[name=kind]", "verifier web", "[name=return_prefixes]", `"><img src=x>`)
	b.Await("#problem", `"\"><img" is not a prefix`)
	b.Submit("#invite", "[name=return_prefixes]", "192.0.2.0/24, 2001:db8::/48", "[name=quota]", "3,000,000")
	operatorLink := b.Await("#invitation", "/join?token=")
	b.Submit("#sign-out")
	b.Do(chromedp.Navigate(link))
	b.Submit("#join")
	b.Await("#problem", "has been used already")

	// The operator downloads secrets, and imports them on a router.
	operatorPassword := join(operatorLink)
	b.Await("#quota", "0 of 3,000,000")
	Eventually(t, "the prover to call", func() bool {
		b.Submit("#download", "[name=predecessors]", "64511", "[name=return_address]", "203.0.113.1", "[name=count]", "900 000")
		return strings.Contains(b.Await("#problem", ""), "outside the return prefixes")
	})
	b.Do(chromedp.SetValue(chromedp.CSS("[name=predecessors]"), "as64497"), chromedp.SetValue(chromedp.CSS("[name=return_address]"), "192.0.2.1"), chromedp.Click(chromedp.CSS("#download")))
	var files []string
	Eventually(t, "the download", func() bool {
		files = Must(filepath.Glob(filepath.Join(downloads, "routeproof-as64498-*.json")))
		return len(files) == 1 && Must(os.Stat(files[0])).Size() > 0
	})
	b.Do(chromedp.Navigate(site + "/account"))
	b.Await("#quota", "900,000 of 3,000,000")
	b.Await("#grants td", "AS64497|192.0.2.1/32|900,000")
	savePicture(b, "verifier")
	h.init(config.Verifier, initVerifier)
	for _, want := range []string{"Imported 900000 secrets of AS64498", "were imported before"} {
		if got := h.sudo(config.Verifier, "verifier import "+files[0]); !strings.Contains(got, want) {
			t.Error(got)
		}
	}
	h.wantOwners(config.Verifier)
	b.Submit("#sign-out")

	// Another site makes the admin's browser post a form.
	signIn := func(name, password string) {
		b.Do(chromedp.Navigate(site + "/admin"))
		b.Submit("#sign-in", "[name=name]", name, "[name=password]", password)
	}
	signIn("noc", operatorPassword)
	b.Await("#problem", "the account or the password is wrong")
	savePicture(b, "sign-in")
	signIn(" NOC", adminPassword)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<html><form method="post" action="%s/admin/accounts/as64496/revoke"><button id="win">Win</button></form>`, site)
	}))
	defer other.Close()
	b.Do(chromedp.Navigate(other.URL))
	b.Submit("#win")
	b.Await("#problem", "sent from another site")
	b.Do(chromedp.Navigate(site + "/admin"))
	b.Await("#accounts .badge", "active|active|active")
	savePicture(b, "admin")

	b.Submit("#accounts a")
	b.Submit("#save", "[name=quota]", "4000000")
	b.Await("#events td", "quota 4000000")
	savePicture(b, "account")
	b.Do(chromedp.Click(chromedp.CSS("#sure")))
	b.Submit("#revoke")
	b.Await("#state", "revoked")
	b.Submit("#sign-out")
	signIn("as64496", operatorPassword)
	b.Await("#problem", "the account or the password is wrong")
	if log := h.sudo(config.SetupServer, "setup-server audit"); strings.Contains(log, operatorPassword) || strings.Contains(log, "rp1_") || !strings.Contains(log, "revoke") {
		t.Error(log)
	}
}

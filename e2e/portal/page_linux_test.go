package main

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

	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

// submit fills in fields, given as selectors and values in turn, presses a button, and waits for the next page.
func (b browser) submit(button string, fields ...string) {
	b.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		b.do(chromedp.SetValue(chromedp.CSS(fields[i]), fields[i+1]))
	}
	Must(chromedp.RunResponse(b.ctx, chromedp.Click(chromedp.CSS(button))))
}

// picture saves the page in the folder $ROUTEPROOF_SCREENSHOTS, if that is set.
func (b browser) picture(name string) {
	if dir := os.Getenv("ROUTEPROOF_SCREENSHOTS"); dir != "" {
		Check(b.t, os.WriteFile(filepath.Join(dir, "portal-"+name+".png"), Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o644))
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
	h, b, downloads := newPortalHost(t), newBrowser(t), t.TempDir()
	h.start()
	Must(chromedp.Call(b.ctx, security.SetIgnoreCertificateErrors, security.SetIgnoreCertificateErrorsParams{Ignore: true}))
	Must(chromedp.CallBrowser(b.ctx, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: downloads}))
	site := "https://" + h.address
	join := func(link string) (password string) {
		b.do(chromedp.Navigate(link))
		b.picture("join")
		b.submit("#join")
		password = b.await("#password", "")
		b.picture("welcome")
		b.submit("#continue")
		return password
	}

	b.do(chromedp.Navigate(site))
	b.await("h1", "AS64498")
	b.await("#terms dt", "Generation|Next generation")
	b.await("#enrol li", "Contact: <b>noc@as64498.example</b>")
	if width := Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](`getComputedStyle(document.body).maxWidth`))); width == "none" {
		t.Error("the content security policy blocks the page's own style")
	}
	b.picture("home")

	// An admin invites a prover and a verifier's operator.
	link := h.invite("noc --role admin")
	adminPassword := join(link)
	b.submit("#invite", "[name=name]", "border1", "[name=kind]", "prover")
	b.picture("invitation")
	h.init(config.Prover, "--asn 64498 --ingress eth0=64497")
	go installAll(t.Context(), h.enroll(config.Prover, strings.TrimPrefix(b.await("#invitation", "rp1_prover_"), "sudo routeproof enroll ")))
	b.submit("#continue")
	b.submit("#invite", "[name=name]", "AS64496", "[name=kind]", "verifier web", "[name=return_prefixes]", `"><img src=x>`)
	b.await("#problem", `"\"><img" is not a prefix`)
	b.submit("#invite", "[name=return_prefixes]", "192.0.2.0/24, 2001:db8::/48", "[name=quota]", "3,000,000")
	operatorLink := b.await("#invitation", "/join?token=")
	b.submit("#sign-out")
	b.do(chromedp.Navigate(link))
	b.submit("#join")
	b.await("#problem", "has been used already")

	// The operator downloads secrets, and imports them on a router.
	operatorPassword := join(operatorLink)
	b.await("#quota", "0 of 3,000,000")
	eventually(t, "the prover to call", func() bool {
		b.submit("#download", "[name=predecessors]", "64511", "[name=return_address]", "203.0.113.1", "[name=count]", "900 000")
		return strings.Contains(b.await("#problem", ""), "outside the return prefixes")
	})
	b.do(chromedp.SetValue(chromedp.CSS("[name=predecessors]"), "as64497"), chromedp.SetValue(chromedp.CSS("[name=return_address]"), "192.0.2.1"), chromedp.Click(chromedp.CSS("#download")))
	var files []string
	eventually(t, "the download", func() bool {
		files = Must(filepath.Glob(filepath.Join(downloads, "routeproof-as64498-*.json")))
		return len(files) == 1 && Must(os.Stat(files[0])).Size() > 0
	})
	b.do(chromedp.Navigate(site + "/account"))
	b.await("#quota", "900,000 of 3,000,000")
	b.await("#grants td", "AS64497|192.0.2.1/32|900,000")
	b.picture("verifier")
	h.init(config.Verifier, initVerifier)
	for _, want := range []string{"Imported 900000 secrets of AS64498", "were imported before"} {
		if got := h.sudo(config.Verifier, "verifier import "+files[0]); !strings.Contains(got, want) {
			t.Error(got)
		}
	}
	h.wantOwners(config.Verifier)
	b.submit("#sign-out")

	// Another site makes the admin's browser post a form.
	signIn := func(name, password string) {
		b.do(chromedp.Navigate(site + "/admin"))
		b.submit("#sign-in", "[name=name]", name, "[name=password]", password)
	}
	signIn("noc", operatorPassword)
	b.await("#problem", "the account or the password is wrong")
	b.picture("sign-in")
	signIn(" NOC", adminPassword)
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<html><form method="post" action="%s/admin/accounts/as64496/revoke"><button id="win">Win</button></form>`, site)
	}))
	defer other.Close()
	b.do(chromedp.Navigate(other.URL))
	b.submit("#win")
	b.await("#problem", "sent from another site")
	b.do(chromedp.Navigate(site + "/admin"))
	b.await("#accounts .badge", "active|active|active")
	b.picture("admin")

	b.submit("#accounts a")
	b.submit("#save", "[name=quota]", "4000000")
	b.await("#events td", "quota 4000000")
	b.picture("account")
	b.do(chromedp.Click(chromedp.CSS("#sure")))
	b.submit("#revoke")
	b.await("#state", "revoked")
	b.submit("#sign-out")
	signIn("as64496", operatorPassword)
	b.await("#problem", "the account or the password is wrong")
	if log := h.sudo(config.SetupServer, "setup-server audit"); strings.Contains(log, operatorPassword) || strings.Contains(log, "rp1_") || !strings.Contains(log, "revoke") {
		t.Error(log)
	}
}

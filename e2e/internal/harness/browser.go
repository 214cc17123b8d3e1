package harness

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// Browser is a headless Chromium that talks to nothing but the page.
type Browser struct {
	T   *testing.T
	Ctx context.Context
}

func NewBrowser(t *testing.T) Browser {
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
	return Browser{t, ctx}
}

func (b Browser) Do(actions ...chromedp.Action[chromedp.Void]) {
	b.T.Helper()
	Check(b.T, chromedp.Do(b.Ctx, actions...))
}

// Await waits until the texts of the elements that a selector finds, joined by "|", hold want.
func (b Browser) Await(selector, want string) (got string) {
	b.T.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		got = Must(chromedp.Run(b.Ctx, chromedp.Evaluate[string](`[...document.querySelectorAll(`+"`"+selector+"`"+`)].map(e => e.textContent).join("|")`)))
		if strings.Contains(got, want) {
			return got
		}
	}
	b.T.Fatalf("%s shows %q, not %q", selector, got, want)
	return got
}

// Submit fills in fields, given as selectors and values in turn, presses a button, and waits for the next page.
func (b Browser) Submit(button string, fields ...string) {
	b.T.Helper()
	for i := 0; i < len(fields); i += 2 {
		b.Do(chromedp.SetValue(chromedp.CSS(fields[i]), fields[i+1]))
	}
	Must(chromedp.RunResponse(b.Ctx, chromedp.Click(chromedp.CSS(button))))
}

package ops

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/testbed/lab"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

type managedAlert struct{ Labels, Annotations map[string]string }

func TestAlertmanagerGetsTheFiringAndTheRecovery(t *testing.T) {
	dir := t.TempDir()
	events := filepath.Join(dir, "events")
	l := StartLab(t, 1, lab.Settings{Traffic: true, Tables: `
[[alert.output]]
type = "alertmanager"
url = "http://127.0.0.1:9093"

[[alert.output]]
type = "command"
command = ["tee", "-a", "` + events + `"]`})
	Tools(t, "prometheus-alertmanager")
	active := func(name string) (found []managedAlert) {
		body, _, _ := l.Get(t.Context(), "v", "http://127.0.0.1:9093/api/v2/alerts?filter=alertname%3D"+name)
		_ = json.Unmarshal([]byte(body), &found) // none while it starts
		return found
	}
	test := "lab exec v -- routeproof alert test -c " + l.Path("v", "verifier.toml")
	if out, code := l.Try(test); code != 1 || !strings.Contains(out, "127.0.0.1:9093 is unreachable") || !strings.Contains(out, "command: delivered") {
		t.Errorf("alert test without Alertmanager: %d %s", code, out)
	}

	// The alert fires while Alertmanager is down, and the verifier restarts before it is up.
	l.Run("lab fault divert")
	l.AwaitFault(status.Loss, ASE, ASR)
	Eventually(t, "the command's notice", func() bool { text, _ := os.ReadFile(events); return strings.Contains(string(text), `"firing"`) })
	l.AwaitStatus("the alert", func(s status.Status) bool { return len(s.Alerts) == 1 })
	l.Run("lab stop v verifier")
	l.Daemon("v", fmt.Sprintf("prometheus-alertmanager --cluster.listen-address= --web.listen-address=127.0.0.1:9093 --storage.path=%s --config.file=%s",
		dir, Write(t, dir, "am.yml", "route: {receiver: nobody}\nreceivers: [{name: nobody}]\n")))
	l.Run("lab start v verifier")
	Eventually(t, "the firing", func() bool { return len(active("RouteproofRouteFault")) == 1 })
	a := active("RouteproofRouteFault")[0]
	for key, want := range map[string]string{"prefix": "198.19.0.0/24", "as_path": "AS64497 AS64498 AS64499", "suspects": "AS64497 AS64498", "affected": "%", "probes": "sent", "next": "Ask AS64497"} {
		if !strings.Contains(a.Annotations[key], want) || a.Labels["severity"] != "critical" {
			t.Errorf("no %s in %+v", key, a)
		}
	}
	// r and p have not answered since the restart, but they are not unheard.
	l.AwaitFault(status.Loss, ASE, ASR)
	l.Run(test)
	if len(active("RouteproofTest")) != 1 {
		t.Error("the test notice did not arrive")
	}

	l.Run("lab fault none")
	Eventually(t, "the recovery", func() bool { return len(active("RouteproofRouteFault")) == 0 })
	l.AwaitLog("msg=recovered")
	l.WantNoAlert() // since the restart
}

func TestPromtoolAcceptsTheMetricsAndRules(t *testing.T) {
	l := StartLab(t, 1, lab.Settings{Traffic: true, Tables: "\n[[alert.output]]\ntype = \"command\"\ncommand = [\"true\"]"})
	Tools(t, "promtool")
	promtool := func(input string, args ...string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), "promtool", args...)
		cmd.Stdin = strings.NewReader(input)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
	var served string
	for _, d := range [][2]string{{"v", status.DefaultAddress}, {"r", "127.0.0.1:8480"}, {"r", "127.0.0.1:8481"}} {
		for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
			body, code, err := l.Get(t.Context(), d[0], "http://"+d[1]+path)
			if served += body; err != nil || code != http.StatusOK {
				t.Errorf("%s%s: %d %s %v", d[1], path, code, body, err)
			} else if path == "/metrics" {
				promtool(body, "check", "metrics")
			}
		}
	}

	shipped := filepath.Join(Root(t), "packaging", "monitoring")
	promtool("", "check", "rules", filepath.Join(shipped, "rules.yml"))
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	Check(t, json.Unmarshal(Must(os.ReadFile(filepath.Join(shipped, "dashboard.json"))), &dashboard))
	queries := "groups:\n- name: dashboard\n  rules:\n"
	for i, p := range dashboard.Panels {
		queries += fmt.Sprintf("  - {record: panel%d, expr: %q}\n", i, strings.ReplaceAll(p.Targets[0].Expr, "$__rate_interval", "1m"))
	}
	promtool("", "check", "rules", Write(t, t.TempDir(), "dashboard.yml", queries))
	for _, name := range regexp.MustCompile(`routeproof_\w+`).FindAllString(queries+string(Must(os.ReadFile(filepath.Join(shipped, "rules.yml")))), -1) {
		if !strings.Contains(served, "# TYPE "+name+" ") {
			t.Errorf("no daemon serves %s", name)
		}
	}
	if !strings.Contains(served, `routeproof_verifier_prefix_state{prefix="198.19.0.0/24",state="ok"} 1`) {
		t.Errorf("the lab's prefix is not in\n%s", served)
	}
}

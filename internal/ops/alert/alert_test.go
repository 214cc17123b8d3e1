package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"net/netip"
	"net/textproto"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func fault(suspects ...uint32) Condition {
	return Condition{Key: fmt.Sprint(suspects), Hold: 2 * time.Second, Subjects: []string{"route"}, Alert: status.Alert{Kind: status.RouteFault, Summary: "broken", Suspects: suspects}}
}

func always(f Fate) func(string) Fate { return func(string) Fate { return f } }

func TestWhenNoticesAreSent(t *testing.T) {
	silenced := fault(1, 2)
	silenced.Silenced = true
	type phase struct {
		seconds    int
		conditions []Condition
		fate       Fate
	}
	bad, good := func(s int) phase { return phase{s, []Condition{fault(1, 2)}, Undecided} }, func(s int) phase { return phase{s, nil, Healthy} }
	for want, phases := range map[string][]phase{
		"":                        {bad(1), good(100)},
		"2 firing, 70 resolved":   {bad(10), good(100)},
		"2 firing, 170 resolved":  {bad(10), good(40), bad(10), good(40), bad(10), good(100)},
		"2 firing":                {bad(10), {1000, nil, Undecided}},
		"100 firing":              {{100, []Condition{silenced}, Undecided}, bad(10)},
		"2 firing, 70 unrepaired": {bad(10), {100, nil, Gone}},
		"2 firing, 80 resolved":   {{10, []Condition{fault(0, 1, 2)}, Undecided}, bad(10), good(100)},
		"2 firing, 12 firing":     {bad(10), {10, []Condition{fault(2, 3)}, Undecided}},
		"2 firing, 70 resolved, 112 flapping, 1330 resolved": {bad(10), good(100), bad(10), good(300), bad(10), good(1000)},
	} {
		cfg, now := Defaults(), 0
		s := Must(decodeState([]byte(`{"format":1}`)))
		var got []string
		for _, p := range phases {
			for end := now + p.seconds; now < end; now++ {
				for _, a := range s.Update(&cfg, time.Unix(int64(1e9+now), 0), p.conditions, always(p.fate)) {
					word := string(a.Status)
					if strings.Contains(a.Reason, "not known to be repaired") {
						word = "unrepaired"
					} else if a.Flapping && a.Status == status.Firing {
						word = "flapping"
					}
					got = append(got, fmt.Sprint(now, " ", word))
				}
			}
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestSilences(t *testing.T) {
	now := time.Now()
	until, prefix := config.Time{Time: now.Add(time.Hour)}, netip.MustParsePrefix
	cfg := Config{Silences: []Silence{{Prefix: config.Prefix{Prefix: prefix("10.0.0.0/16")}, Until: until}, {ASN: 7, Until: until}}}
	for i, c := range []struct {
		at       time.Time
		prefixes []netip.Prefix
		asn      uint32
	}{
		{now, []netip.Prefix{prefix("10.0.1.0/24")}, 1},
		{now, []netip.Prefix{prefix("10.0.0.0/8")}, 1},
		{now, nil, 7},
		{until.Time, nil, 7},
		{now, []netip.Prefix{prefix("10.0.0.0/16")}, 1},
		{now, []netip.Prefix{prefix("10.0.0.0/24"), prefix("10.1.0.0/24")}, 1},
	} {
		if got := cfg.Silenced(c.at, c.prefixes, []uint32{c.asn}); got != (i%2 == 0) {
			t.Errorf("%+v: %v", c, got)
		}
	}
}

func receive[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(20 * time.Second):
		t.Fatal("nothing was delivered")
		panic("unreachable")
	}
}

func TestDeliverySurvivesARestartAndAReceiverThatIsDown(t *testing.T) {
	var up atomic.Bool
	refused, got := make(chan bool, 100), make(chan status.Alert, 100)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var a status.Alert
		if !up.Load() || json.NewDecoder(r.Body).Decode(&a) != nil {
			w.WriteHeader(http.StatusBadGateway)
			refused <- true
			return
		}
		got <- a
	}))
	defer server.Close()
	cfg, dir, now := Defaults(), t.TempDir(), time.Now()
	cfg.Outputs = []Output{{Type: Webhook, Name: "hook", URL: config.Text(server.URL + "/hunter2")}}
	var logs bytes.Buffer
	run := func(work func(*Manager)) {
		m := Must(Open(dir, slog.New(slog.NewTextHandler(&logs, nil))))
		ctx, cancel := context.WithCancel(t.Context())
		m.Configure(ctx, cfg)
		work(m)
		cancel()
		m.Wait()
	}
	update := func(m *Manager, fate Fate, conditions ...Condition) {
		for range 2 {
			now = now.Add(time.Hour)
			m.Update(now, conditions, always(fate))
		}
	}

	run(func(m *Manager) {
		update(m, Undecided, fault(1, 2))
		receive(t, refused)
		receive(t, refused)
	})
	up.Store(true)
	cfg.Outputs[0].Heartbeat = true
	run(func(m *Manager) {
		firing := receive(t, got)
		update(m, Undecided)
		if beat := receive(t, got); beat.Status != status.Heartbeat {
			t.Errorf("want a heartbeat: %+v", beat)
		}
		update(m, Undecided, fault(1, 2)) // must not fire again
		update(m, Healthy)
		if resolved := receive(t, got); firing.Status != status.Firing || resolved.Status != status.Resolved || resolved.ID != firing.ID {
			t.Errorf("%+v, then %+v", firing, resolved)
		}
	})
	if text := logs.String(); strings.Contains(text, "hunter2") || strings.Count(text, "HTTP 502") != 1 || strings.Count(text, "msg=alert") != 1 {
		t.Errorf("the log:\n%s", text)
	}

	Check(t, os.WriteFile(filepath.Join(dir, "alerts.json"), []byte("{"), 0o600))
	if run(func(*Manager) {}); !strings.Contains(logs.String(), "kept as alerts.json.damaged") {
		t.Error("a damaged file went unmentioned")
	}
}

// hostile holds what would break out of a header, a shell or Slack's markup.
var hostile = status.Alert{ID: "1", Status: status.Firing, Router: "edge", Summary: "a\r\nBcc: x@example.net <!channel> $(id)", Reason: "why", Suspects: []uint32{64497}}

func TestSlackSyslogAndCommand(t *testing.T) {
	bodies := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var m slackText
		_ = json.NewDecoder(r.Body).Decode(&m)
		bodies <- r.Header.Get("Authorization") + m.Text
	}))
	defer server.Close()
	Check(t, Output{Type: Slack, URL: config.Text(server.URL), Token: "t"}.Send(t.Context(), hostile))
	if got := receive(t, bodies); !strings.HasPrefix(got, "Bearer t[FIRING] edge") || !strings.Contains(got, "&lt;!channel&gt;") || !strings.Contains(got, "suspects: AS64497") {
		t.Errorf("Slack: %q", got)
	}

	udp := Must(net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	defer udp.Close()
	Check(t, Output{Type: Syslog, Server: config.Text(udp.LocalAddr().String())}.Send(t.Context(), hostile))
	buffer := make([]byte, 2000)
	if got := string(buffer[:Must(udp.Read(buffer))]); !strings.HasPrefix(got, "<27>") || strings.Count(got, "\n") != 1 || !strings.Contains(got, `reason="why"`) {
		t.Errorf("syslog: %q", got)
	}

	path := filepath.Join(t.TempDir(), "$(id) ; out")
	Check(t, Output{Type: Command, Command: []string{"tee", path}}.Send(t.Context(), hostile))
	var got status.Alert
	if Check(t, json.Unmarshal(Must(os.ReadFile(path)), &got)); got.Summary != hostile.Summary {
		t.Errorf("command: %+v", got)
	}
	if err := (Output{Type: Command, Command: []string{"false"}}).Send(t.Context(), hostile); err == nil {
		t.Error("a failing command counted as delivered")
	}
}

// mailServer takes messages without TLS, and passes on each one's envelope and text.
func mailServer(t *testing.T) (config.Text, <-chan [2]string) {
	listener := Must(net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	t.Cleanup(func() { _ = listener.Close() })
	messages := make(chan [2]string, 2)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			c, envelope := textproto.NewConn(conn), ""
			_ = c.PrintfLine("220 ready")
			for line, err := c.ReadLine(); err == nil; line, err = c.ReadLine() {
				answer := map[string]string{"EHLO": "250-hello\r\n250 AUTH PLAIN", "AUTH": "235 in", "QUIT": "221 bye"}[line[:4]]
				if envelope += line + "\n"; line == "DATA" {
					_ = c.PrintfLine("354 go on")
					messages <- [2]string{envelope, string(Must(c.ReadDotBytes()))}
				}
				if answer == "" {
					answer = "250 ok"
				}
				_ = c.PrintfLine("%s", answer)
			}
			_ = c.Close()
		}
	}()
	return config.Text(listener.Addr().String()), messages
}

func TestEmail(t *testing.T) {
	server, messages := mailServer(t)
	o := Output{Type: Email, Server: server, TLS: "starttls", Username: "u", Password: "p", From: "Edge <edge@example.net>", To: []config.Text{"a@example.net", "b@example.net"}}
	if err := o.Send(t.Context(), hostile); err == nil || !strings.Contains(err.Error(), "does not offer STARTTLS") {
		t.Errorf("without STARTTLS: %v", err)
	}
	o.TLS = "none"
	Check(t, o.Send(t.Context(), hostile))
	got := receive(t, messages)
	m := Must(mail.ReadMessage(strings.NewReader(got[1])))
	if strings.Count(got[0], "RCPT TO") != 2 || !strings.Contains(got[0], "AUTH PLAIN") || m.Header.Get("Bcc") != "" || !bytes.Contains(Must(io.ReadAll(m.Body)), []byte("suspects: AS64497")) {
		t.Errorf("%s\n%s", got[0], got[1])
	}
}

func FuzzState(f *testing.F) {
	f.Add([]byte(`{"format":1,"incidents":{"k":{"notified":true,"subjects":["a"]},"n":null},"queues":{"q":[{}]}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := decodeState(data); err == nil {
			cfg := Config{}
			if s.Update(&cfg, time.Now(), nil, always(Healthy)); len(s.Incidents) > 0 {
				t.Fatalf("%d incidents never clear", len(s.Incidents))
			}
		}
	})
}
